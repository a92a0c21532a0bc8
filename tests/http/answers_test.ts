// What `serve` and `serveFetch` answer when something goes wrong. tests/long/serve_fetch/check.ts draws these together.

import { assert, assertEquals, assertMatch, assertRejects, assertStrictEquals } from "@std/assert";
import { App, Bean, CloseError } from "@beanpole/core";
import { type RequestScope, serveFetch } from "@beanpole/core/fetch";
import { serve } from "@beanpole/core/http";
import { gate, isPending, type Loose, throws } from "../support/beans.ts";
import { idle, ManualClock } from "../support/clock.ts";
import { bytes, connect } from "../support/http.ts";

/** Shorter than `releaseTimeout`, which is also the deadline of a commit. */
const STOP_TIMEOUT = 1000;

interface Setup {
  /** `write` builds the transaction. */
  handler(write: () => Promise<unknown>, request: Request, scope: RequestScope): unknown;
  commit?(): unknown;
  succeeded?(response: Response): unknown;
  onError?(cause: unknown, request: Request): unknown;
}

/** `ledger` has a line for each commit and for each `ctx.exit`. `errors` has each cause that `onEvent` was given. */
async function start(kind: "serve" | "serveFetch", { handler, commit, ...fields }: Setup) {
  const clock = new ManualClock();
  const [ledger, errors]: unknown[][] = [[], []];
  const released = gate();
  const tx = Bean.define("tx", {
    lifetime: "scoped",
    commit: async () => (await commit?.(), ledger.push("stored")),
    release: (_self, _deps, { exit }) => (ledger.push(exit._tag), released.open()),
  });
  const spec: Loose = {
    ...fields,
    handler: (request: Request, _: unknown, scope: RequestScope) =>
      handler(() => scope.resolve(tx), request, scope),
  };
  const web: Loose = kind === "serve"
    ? serve("web", { ...spec, hostname: "127.0.0.1", port: 0 })
    : serveFetch("web", spec);
  const app: App<Loose> = await App.start([tx, web], {
    context: clock.context,
    stopTimeout: STOP_TIMEOUT,
    onEvent: (event) => event.type === "error" && errors.push(event.cause),
  });
  const server: Loose = app.get(web);
  const port: number = server.addr?.port;
  const ask = (path = "/", init?: RequestInit): Promise<Response> =>
    (server.fetch ?? fetch)(new Request(`http://127.0.0.1:${port ?? 80}${path}`, init));
  const get = (path?: string) => ask(path).then(async (answer) => `${answer.status} ${await answer.text()}`);
  return { app, clock, port, ask, get, ledger, errors, released };
}

const created = () => new Response("made", { status: 201 });
const writeAndAnswer: Setup["handler"] = (write) => write().then(created);
const error = new Error("no");

/** A body of two chunks, with `middle` between them. */
function twoChunks(middle: () => unknown, headers = {}) {
  async function* chunks() {
    yield bytes("a");
    await middle();
    yield bytes("b");
  }
  return new Response(ReadableStream.from(chunks()), { headers });
}

for (const kind of ["serve", "serveFetch"] as const) {
  Deno.test(`${kind}: an async succeeded is awaited, and may read a clone of the body`, async () => {
    const { app, get, ledger } = await start(kind, {
      handler: (write, { url }) => write().then(() => twoChunks(() => {}, { "x-url": url })),
      succeeded: async (response) =>
        await response.clone().text() === "ab" && response.headers.get("x-url")!.endsWith("/good"),
    });
    assertEquals([await get("/bad"), await get("/good")], ["200 ab", "200 ab"]);
    await app.close();
    assertEquals(ledger, ["Failure", "stored", "Success"]);
  });

  Deno.test(`${kind}: a succeeded that rejects, or uses up the body, gives a 500 and stores nothing`, async () => {
    for (const succeeded of [() => Promise.reject(error), (response: Response) => response.text()]) {
      const { app, get, ledger, errors } = await start(kind, { handler: writeAndAnswer, succeeded });
      assertEquals(await get(), "500 Internal Server Error");
      await app.close();
      assertEquals([ledger, errors.length], [["Failure"], 1]);
    }
  });

  Deno.test(`${kind}: onError gets the very value that the handler or the commit threw`, async () => {
    const thrown = { code: "23505" };
    const setups: Setup[] = [
      { handler: (write) => write().then(() => Promise.reject(thrown)) },
      { handler: writeAndAnswer, commit: () => Promise.reject(thrown) },
    ];
    for (const setup of setups) {
      const { app, get, ledger, errors } = await start(kind, {
        ...setup,
        onError: (cause, { url }) =>
          idle().then(() =>
            url.endsWith("/told") ? Response.json(cause === thrown, { status: 409 }) : undefined
          ),
      });
      assertEquals([await get("/told"), await get()], ["409 true", "500 Internal Server Error"]);
      await app.close();
      assertEquals([ledger, errors], [["Failure", "Failure"], [thrown, thrown]]);
    }
  });

  Deno.test(`${kind}: an error of onError goes to the host if there is one, and else gives the bare 500`, async () => {
    const second = new Error("second");
    const { app, get, ledger, errors } = await start(kind, {
      handler: (write) => write().then(throws(error)),
      onError: throws(second),
    });
    assertStrictEquals(
      await get().catch((cause) => cause),
      kind === "serve" ? "500 Internal Server Error" : second,
    );
    await app.close();
    assertEquals([ledger, errors], [["Failure"], kind === "serve" ? [error, second] : [error]]);
  });

  Deno.test(`${kind}: a commit that is running at the deadline still gets its answer to the client`, async () => {
    const commit = gate();
    const { app, clock, get, ledger } = await start(kind, { handler: writeAndAnswer, commit: commit.wait });
    const answer = get();
    await commit.reached;
    const closing = assertRejects(() => app.close(), CloseError);
    await clock.advance(STOP_TIMEOUT);
    commit.open();
    assertEquals(await answer, "201 made");
    await closing;
    assertEquals(ledger, ["stored", "Success"]);
  });

  Deno.test(`${kind}: a client that drops a stream after the commit leaves ctx.exit a success`, async () => {
    const { app, ask, ledger, released } = await start(kind, {
      handler: (write) =>
        write().then(() => new Response(new ReadableStream({ start: (to) => to.enqueue(bytes("a")) }))),
    });
    await (await ask()).body!.cancel();
    await released.wait();
    await app.close();
    assertEquals(ledger, ["stored", "Success"]);
  });

  Deno.test(`${kind}: a body does not look whole until the beans that it built have committed`, async () => {
    for (const headers of [{}, { "content-length": "2" }]) {
      for (const fails of [false, true]) {
        const [began, commit] = [gate(), gate()];
        const { app, ask, ledger, errors } = await start(kind, {
          handler: (write) => twoChunks(() => began.wait().then(write), headers),
          commit: commit.wait,
        });
        const text = (await ask()).text().catch(() => "broken");
        began.open();
        await commit.reached;
        assert(await isPending(text));
        if (fails) commit.fail(error);
        else commit.open();
        assertEquals(await text, fails ? "broken" : "ab");
        await app.close();
        assertEquals([ledger, errors], fails ? [["Failure"], [error]] : [["stored", "Success"], []]);
      }
    }
  });
}

Deno.test("serve: a failure after Deno.upgradeWebSocket gives a 500, and the server runs on", async () => {
  const { app, port, get, ledger } = await start("serve", {
    handler: (write, request) =>
      request.headers.has("upgrade")
        ? write().then(() => Deno.upgradeWebSocket(request).response)
        : created(),
    commit: throws(error),
  });
  using client = await connect(port);
  await client.send(
    "GET / HTTP/1.1\r\nhost: test\r\nconnection: upgrade\r\nupgrade: websocket\r\n" +
      "sec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n",
  );
  assertMatch(await client.read("Internal Server Error"), /^HTTP\/1.1 500/);
  assertEquals(await get(), "201 made");
  await app.close();
  assertEquals(ledger, ["Failure"]);
});

Deno.test("serveFetch: a handler that outlasts stopTimeout is not answered with its success", async () => {
  const slow = gate();
  const { app, clock, get, ledger } = await start("serveFetch", {
    handler: (write) => write().then(slow.wait).then(created),
  });
  const answer = get();
  await slow.reached;
  const closing = assertRejects(() => app.close(), CloseError);
  await clock.advance(STOP_TIMEOUT);
  await closing;
  slow.open();
  assertEquals([await answer, ledger], ["500 Internal Server Error", ["Failure"]]);
});

Deno.test("serveFetch: a streamed response that the host drops ends its scope once the client has left", async () => {
  for (const leaves of ["before the answer", "after the answer"]) {
    const client = new AbortController();
    const cancelled = gate();
    const { app, ask, ledger, released } = await start("serveFetch", {
      async handler(write) {
        await write();
        if (leaves === "before the answer") client.abort();
        return new Response(new ReadableStream({ cancel: cancelled.open }), { status: 404 });
      },
    });
    const dropped = await ask("/", { signal: client.signal });
    client.abort();
    await Promise.all([released.wait(), cancelled.wait()]);
    await assertRejects(() => dropped.text());
    await app.close();
    assertEquals(ledger, ["Failure"]);
  }
});

Deno.test("serveFetch: during a drain, a page's own fetch is served and anyone else's is not", async () => {
  const slow = gate();
  const { app, get } = await start("serveFetch", {
    handler: async (_, { url }, { draining }): Promise<Response> =>
      new Response(
        url.endsWith("/data") ? `draining: ${draining.aborted}` : await slow.wait().then(() => get("/data")),
      ),
  });
  const page = get("/page");
  await slow.reached;
  const closing = app.close();
  await idle();
  assertEquals([await get("/data"), await app.withScope(() => get("/data"))], [
    "503 Service Unavailable",
    "503 Service Unavailable",
  ]);
  slow.open();
  assertEquals(await Promise.all([page, closing]), ["200 200 draining: true", undefined]);
});
