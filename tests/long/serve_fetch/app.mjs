// What runs inside each host: one app for each round, a ledger of what became of each request, and the same
// responses with no library around them. The driver steers it over HTTP, which is all that workerd allows.

import { App, Bean } from "@beanpole/core";
import { CurrentRequest, serveFetch } from "@beanpole/core/fetch";
import { RESPONSES } from "./responses.mjs";

/** It polls, because workerd ends a request that waits only for another request. */
async function until(isDone, tries = Infinity) {
  while (!isDone() && tries-- > 0) await new Promise((resolve) => setTimeout(resolve, 3));
  return isDone();
}

const PATIENCE = 3000;
const planOf = (request) => JSON.parse(new URL(request.url).searchParams.get("plan"));

function respond(plan, more) {
  const init = { status: plan.status, headers: plan.headers };
  return RESPONSES[plan.kind]({ init, upstream: plan.upstream, middle() {}, ...more });
}

const SUCCEEDED = {
  sync: ({ status }) => status < 400,
  async: ({ status }) => until(() => false, 1).then(() => status < 400),
  rejects: () => Promise.reject(new Error("succeeded failed")),
};

const ON_ERROR = {
  answers: (cause) => new Response(cause.message, { status: 409 }),
  "answers later": (cause) => until(() => false, 1).then(() => ON_ERROR.answers(cause)),
  declines: () => undefined,
  throws(cause) {
    throw cause;
  },
};

async function startRound(round, makeServer) {
  const state = { ledger: {}, requests: [], isHeld: false, isOpen: false };
  const hold = (place) => place === round.holdAt && (state.isHeld = true, until(() => state.isOpen));
  const entryOf = ({ id }) => state.ledger[id] ??= { stored: 0, exits: [], ended: 0 };

  // Every request builds this bean first, so the ledger also knows of a scope that has no transaction yet.
  const visit = Bean.define("visit", {
    lifetime: "scoped",
    needs: { request: CurrentRequest },
    acquire: ({ request }) => (state.requests.push(request), entryOf(planOf(request))),
    release: (entry) => void entry.ended++,
  });
  const tx = Bean.define("tx", {
    lifetime: "scoped",
    needs: { visit, request: CurrentRequest },
    acquire: ({ request }) => planOf(request),
    async commit(plan, { visit }) {
      await hold("commit");
      await until(() => false, 1);
      if (plan.fault === "commit") throw new Error("commit failed");
      visit.stored++;
    },
    release: (_, { visit }, { exit }) => void visit.exits.push(exit._tag),
  });

  async function handler(request, _deps, scope) {
    const plan = planOf(request);
    const entry = await scope.resolve(visit);
    if (!plan.writesLate) await scope.resolve(tx);
    const upgrade = plan.kind === "upgrade" && Deno.upgradeWebSocket(request);
    if (!plan.isInner) await hold("handler");
    if (plan.inner) {
      const url = `http://127.0.0.1/?plan=${encodeURIComponent(JSON.stringify(plan.inner))}`;
      const response = await server.fetch(new Request(url));
      entry.innerStatus = response.status;
      await response.text();
    }
    if (plan.fault === "handler") throw new Error("handler failed");
    if (plan.fault === "rollback only") scope.setRollbackOnly();
    const headers = plan.fault === "bad header" ? { location: "/a\nb" } : plan.headers;
    return respond({ ...plan, headers }, {
      upgrade,
      async middle() {
        // The wait lets the head leave first.
        await until(() => false, 3);
        if (plan.writesLate) await app.currentScope().resolve(tx);
        await hold("body");
        if (plan.fault === "body") throw new Error("body failed");
      },
    });
  }

  const web = makeServer("web", {
    handler,
    ...round.succeeded && { succeeded: SUCCEEDED[round.succeeded] },
    ...round.onError && { onError: ON_ERROR[round.onError] },
  });
  const app = await App.start([visit, tx, web], {
    stopTimeout: round.stop === "deadline" ? 20 : 60_000,
    releaseTimeout: 5000,
  });
  const server = app.get(web);
  return Object.assign(state, { app, server });
}

/** `makeServer` is `serveFetch`, or `serve` with its address filled in. */
export function hostedFetch(makeServer = serveFetch) {
  let round;
  const close = () => round.closing ??= round.app.close().catch(() => {}).then(() => round.isClosed = true);
  const commands = {
    async start(plan) {
      round = await startRound(plan, makeServer);
      return round.server.addr?.port;
    },
    isHeld: () => round.isHeld,
    awaitHangUp: () => until(() => round.requests[0].signal.aborted, 150),
    drain: () => (close(), until(() => false, 2)),
    // These waits add up to more than stopTimeout. The close itself may still wait for a commit that is held.
    deadline: () => (close(), until(() => round.isClosed, 15)),
    open: () => round.isOpen = true,
    async finish() {
      const { ledger } = round;
      const hasEnded = await until(() => Object.values(ledger).every(({ ended }) => ended > 0), PATIENCE);
      const isClosed = hasEnded && (close(), await until(() => round.isClosed, PATIENCE));
      return { ledger, isClosed };
    },
  };
  return async (request, second, third) => {
    const [, route, command] = new URL(request.url).pathname.split("/");
    if (route === "bare") return respond(planOf(request));
    if (route === "ours") return round.server.fetch(request, second, third);
    return Response.json(await commands[command](planOf(request)) ?? null);
  };
}
