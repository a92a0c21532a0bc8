// Draws ways of answering, pipelining, hang-ups, throws, upgrades, drains and deadlines together, and holds each
// request to the ledger's rule.
//   together.mjs [cases] [seed] [part of a title]

import assert from "node:assert/strict";
import process from "node:process";
import { setImmediate as turn, setTimeout as sleep } from "node:timers/promises";
import { App } from "@beanpole/core";
import { CurrentNodeRequest, scopeOf, serveNode } from "@beanpole/core/node";
import { send } from "./connection.mjs";
import { dice, SECRET } from "./draw.mjs";
import { attempt, failures } from "./judge.mjs";
import { ledger } from "./ledger.mjs";
import { requestFor, STACKS, takesSocket } from "./ways.mjs";

const [cases = 500, seed = 1, filter = ""] = process.argv.slice(2);
const DEADLINE = 40;
const IS_NODE = !process.versions.bun && !process.versions.deno;
const IS_BUN_1_4 = process.versions.bun?.startsWith("1.4.");

/** A 302 is the one status on which these differ from the default. */
const SUCCEEDED = {
  sync: ({ statusCode }) => statusCode < 300,
  async: ({ statusCode }) => sleep(1).then(() => statusCode < 300),
  rejects: () => Promise.reject(new Error("drawn")),
};

const ON_ERROR = {
  answers: (cause) => turn().then(() => new Response(`heard ${cause.message}`, { status: 418 })),
  throws: () => assert.fail("drawn"),
};

function draw({ below, one }) {
  const rarely = (...values) => below(4) === 0 ? one(values) : undefined;
  const stack = below(2) ? "bare" : one(Object.keys(STACKS));
  const h2 = below(3) === 0 && !STACKS[stack].onlyHttp1;
  const jobs = [];
  const count = 1 + below(3);
  while (jobs.length < count && (h2 || !takesSocket(jobs.at(-1)?.way))) {
    const way = one(Object.keys(STACKS[stack].ways(h2)));
    // Bytes that are written straight to the socket would overtake an earlier answer, on any server.
    if (way === "socket.end" && jobs.length > 0) continue;
    // Bun 1.4 ignores an upgrade that is pipelined behind another request.
    if (IS_BUN_1_4 && takesSocket(way) && jobs.length > 0) continue;
    const hasParts = way.startsWith("parts");
    // Fastify 4 itself ends the process if a handler throws once a streamed body has begun.
    const afterwards = hasParts && stack === "Fastify 4" ? [] : ["after", "later"];
    jobs.push({
      way,
      status: one([201, 201, 201, 201, 302, 409, 500]),
      turns: one([0, 0, 1, 5]),
      throws: rarely("before", ...afterwards, hasParts ? "middle" : "after"),
      commit: rarely("fails", "fails", "at once"),
      isLate: hasParts ? one([undefined, undefined, "after the head", "at once"]) : undefined,
      isRollbackOnly: below(12) === 0 || undefined,
    });
  }
  const event = below(2) === 0 && {
    kind: one(["hang-up", "drain", "deadline"]),
    at: `${one(["work", "commit", "answered"])} ${below(jobs.length)}`,
  };
  const [succeeded, onError] = [
    rarely("sync", "async", "async", "rejects"),
    rarely("answers", "answers", "throws"),
  ];
  // Node's own server can crash if a stream is destroyed while it reads a file.
  const mayCrash = IS_NODE && event.kind !== "drain" &&
    jobs.some(({ way }) => way.startsWith("respondWith"));
  return {
    stack,
    h2,
    jobs,
    event: event && !mayCrash ? event : undefined,
    succeeded,
    onError,
  };
}

async function play({ stack, h2, jobs, event, succeeded, onError }) {
  const told = jobs.map(() => ({}));
  const handlers = [];
  let closing;
  /** The requests whose clients hung up before they had the whole answer. */
  const unreachable = new Set();

  async function reach(moment, id) {
    if (event?.at !== `${moment} ${id}`) return;
    if (event.kind === "hang-up") client.hangUp();
    else closing ??= app.close().catch((error) => assert(event.kind === "deadline", error));
    // The server waits for a commit that has begun, so a commit can wait only for the deadline itself.
    if (event.kind === "deadline" && moment === "commit") await turn().then(() => sleep(2 * DEADLINE));
    else if (event.kind !== "drain") await client.closed;
    for (const id of event.kind === "hang-up" ? jobs.keys() : []) {
      if (told[id].body === undefined) unreachable.add(id);
    }
    await sleep(2);
  }

  const idOf = ({ request }) => Number(request.headers["x-job"]);
  const book = ledger({
    needs: { request: CurrentNodeRequest },
    idOf,
    async commit({ id }, { signal }) {
      if (jobs[id].commit === "at once") return;
      await reach("commit", id);
      await sleep(2);
      signal.throwIfAborted();
      if (jobs[id].commit === "fails") throw new Error("commit");
    },
  });

  function jobOf(request) {
    const id = idOf({ request });
    const job = jobs[id];
    const mayThrow = (moment) => assert(job.throws !== moment, new Error("handler"));
    async function write() {
      await scopeOf(request).resolve(book.tx);
      if (job.isRollbackOnly) scopeOf(request).setRollbackOnly();
    }
    async function middle() {
      // After a throw or a deadline, work that began at once may have committed with the head, and the body is lost.
      if (job.isLate === "at once" && !job.throws && !event && jobs.length === 1) await write();
      else if (job.isLate) await Promise.race([heads[id], client.closed]).then(write);
      mayThrow("middle");
    }
    return { ...job, id, mayThrow, middle, write: () => job.isLate || write().catch(() => {}) };
  }

  async function handle(request, target) {
    const job = jobOf(request);
    await job.write();
    for (let count = 0; count < job.turns; count++) await turn();
    await reach("work", job.id);
    job.mayThrow("before");
    const result = await STACKS[stack].ways(h2)[job.way](target, job, request);
    job.mayThrow("after");
    handlers.push(reach("answered", job.id));
    if (job.throws === "later") await turn().then(() => job.mayThrow("later"));
    return result;
  }

  const web = serveNode("web", {
    listen: { host: "127.0.0.1", port: 0 },
    server: () => STACKS[stack].server(h2, handle, jobOf),
    succeeded: SUCCEEDED[succeeded],
    ...onError && { onError: ON_ERROR[onError] },
  });
  const app = await App.start([book.tx, web], {
    stopTimeout: event?.kind === "deadline" ? DEADLINE : 5000,
    // Some ways never answer a client that has gone, and their scopes last this long.
    releaseTimeout: 1000,
  });
  const heads = [];
  const client = send(
    app.get(web).addr.port,
    h2,
    jobs.map(({ way }, id) => {
      const { method = "POST", path = "/", headers } = requestFor(way);
      let sawHead;
      heads.push(new Promise((resolve) => sawHead = resolve));
      return {
        method,
        path,
        headers: { "x-job": id, ...method === "POST" && { "content-length": 0 }, ...headers },
        onHead: (status) => sawHead(Object.assign(told[id], { status, wasStored: book.isStored(id) })),
        onWhole: (body) => Object.assign(told[id], { body }),
      };
    }),
  );
  await client.closed;
  await (closing ??= app.close().catch((error) => assert(event?.kind === "deadline", error)));
  await Promise.all(handlers);

  for (const [id, job] of jobs.entries()) {
    const { status, body, wasStored } = told[id];
    // `succeeded` is given a response, and an upgrade has none.
    const asks = succeeded !== undefined && (h2 || !/^(upgrade|CONNECT)/.test(job.way));
    // Work that begins after the head has left can only be reported by the end of the body.
    const isSuccess = status < (asks ? 300 : 400) && (!job.isLate || body !== undefined);
    try {
      if (job.isRollbackOnly) book.check(id, false);
      else book.check(id, !isSuccess && unreachable.has(id) ? undefined : isSuccess);
      assert(!isSuccess || job.isRollbackOnly || job.isLate || wasStored, "a success left before its commit");
      if (isSuccess && job.way.startsWith("parts") && job.throws !== "middle") {
        assert.equal(body ?? SECRET + SECRET, SECRET + SECRET);
      }
      if (status === 418 && body !== undefined) assert.match(body, /^heard /);
      if (jobs.length > 1 || event || succeeded === "rejects") continue;
      // Refusing every request would keep the rule too, so an undisturbed request must get the answer that it is due.
      const isPlain = !/missing|refused/.test(job.way) && !job.isLate && !job.isRollbackOnly;
      if (!isPlain || (job.throws && (job.throws !== "before" || stack !== "bare"))) continue;
      const fails = job.throws || (job.commit === "fails" && (job.status < (asks ? 300 : 400)));
      if (fails) {
        assert(status === (onError === "answers" ? 418 : 500), `a failure was answered with ${status}`);
      } else {assert(
          body !== undefined && status < 400 === job.status < 400,
          `the answer was lost: ${status}`,
        );}
    } catch (error) {
      throw Object.assign(error, { message: `${error.message} (request ${id}, told ${status})` });
    }
  }
}

const roll = dice(Number(seed));
for (let count = 0; count < cases; count++) {
  const drawn = draw(roll);
  const title = `#${count} ${JSON.stringify(drawn).replaceAll('"', "")}`;
  if (title.includes(filter)) await attempt(title, () => play(drawn));
}
process.exit(failures() > 0 ? 1 : 0);
