// deno-lint-ignore-file no-import-prefix

import { Hono } from "npm:hono@5.0.3";
import { assert, assertEquals, assertMatch, assertRejects, assertStringIncludes } from "@std/assert";
import * as Effect from "effect/Effect";
import { App, Bean, CloseError, Phase, StartError } from "@beanpole/core";
import { CurrentRequest, serve } from "@beanpole/core/http";
import { aborted, gate, hang, isPending, key, type Loose, summary, throws, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";
import { bytes, connect, GET, server } from "../support/http.ts";

const ok = () => new Response("ok");
const endless = (headers = {}, cancel = () => {}) =>
  new Response(
    new ReadableStream({ start: (controller) => controller.enqueue(bytes("data: 1\n\n")), cancel }),
    { headers },
  );
const assertFree = (port: number) => Deno.listen({ hostname: "127.0.0.1", port }).close();

Deno.test("each request has its own scope, which is current and holds the request", async () => {
  const { app, get, ends, port } = await server(async (request, scope) => {
    await idle();
    assert(app.currentScope() === scope && await scope.resolve(CurrentRequest) === request);
    return new Response(await scope.resolve(key("Tx")));
  });
  assertEquals(await Promise.all([get("/a"), get("/b")]), ["200 /a", "200 /b"]);
  await app.close();
  assertEquals(ends, ["success", "success"]);
  assertFree(port);
});

Deno.test("a handler may answer at once, or with an Effect", async () => {
  const t = new Trace();
  for (
    const handler of [ok, () => Effect.map(key("Db"), (db) => new Response(db.name === "Db" ? "ok" : "no"))]
  ) {
    const { app, get } = await server(ok, {
      beans: [t.bean("Db")],
      spec: { needs: { db: key("Db") }, handler },
    });
    assertEquals(await get(), "200 ok");
    await app.close();
  }
});

Deno.test("a close waits for a slow handler, and turns new requests away", async () => {
  const slow = gate();
  const t = new Trace();
  const { app, get, ends } = await server(slow.wait, { beans: [t.service("Worker")] });
  const answer = get();
  await slow.reached;
  const closing = app.close();
  assert(await isPending(closing));
  assertEquals([await get(), t.of("stop")], ["503 Service Unavailable", []]);
  slow.open(ok());
  await closing;
  assertEquals([await answer, ends], ["200 ok", ["success"]]);
});

Deno.test("a close waits for a slow handler that never touches its scope", async () => {
  const slow = gate();
  const { app, get } = await server(ok, { spec: { handler: slow.wait } });
  const answer = get();
  await slow.reached;
  const closing = app.close();
  assert(await isPending(closing));
  slow.open(ok());
  assertEquals(await Promise.all([answer, closing]), ["200 ok", undefined]);
});

Deno.test("a close lets a slow upload finish", async () => {
  const began = gate();
  const { app, port } = await server(async (
    request,
  ) => (began.open(), new Response(`got ${await request.text()}`)));
  using client = await connect(port);
  await client.send("POST / HTTP/1.1\r\nhost: test\r\ncontent-length: 10\r\n\r\nfirst");
  await began.wait();
  const closing = app.close();
  assert(await isPending(closing));
  await client.send("-last");
  assertMatch(await client.read(), /^HTTP\/1.1 200[^]*connection: close[^]*got first-last$/i);
  await closing;
});

Deno.test("a close lets a streamed file finish, and its scope lasts as long", async () => {
  const path = await Deno.makeTempFile();
  const size = 32 << 20;
  await Deno.truncate(path, size);
  const { app, url, ends } = await server(async () => new Response((await Deno.open(path)).readable));
  const response = await fetch(url);
  const closing = app.close();
  assertEquals([await isPending(closing), ends], [true, []]);
  assertEquals((await response.bytes()).length, size);
  await closing;
  assertEquals(ends, ["success"]);
  await Deno.remove(path);
});

Deno.test("a close lets a large buffered body reach a slow client", async () => {
  const size = 64 << 20;
  const { app, url } = await server(ok, { spec: { handler: () => new Response(new Uint8Array(size)) } });
  const response = await fetch(url);
  const closing = app.close();
  assert(await isPending(closing));
  assertEquals((await response.bytes()).length, size);
  await closing;
});

Deno.test("a close ends an endless event stream cleanly", async () => {
  const t = new Trace();
  const { app, url, ends } = await server(() =>
    endless({ "content-type": "text/event-stream" }, t.note("cancelled"))
  );
  const response = await fetch(url);
  assertEquals(await Promise.all([response.text(), app.close()]), ["data: 1\n\n", undefined]);
  assertEquals([ends, t.log], [["success"], ["cancelled"]]);
});

Deno.test("other long-lived work is told to end through scope.draining", async () => {
  const began = gate();
  const { app, get } = await server((
    _,
    { draining },
  ) => (began.open(), aborted(draining).catch(() => new Response("later"))));
  const answer = get();
  await began.wait();
  assertEquals(await Promise.all([answer, app.close()]), ["200 later", undefined]);
});

for (const [what, handler] of Object.entries({ handler: hang, stream: () => endless() })) {
  Deno.test(`a ${what} that will not end is cut at the deadline`, async () => {
    const began = gate();
    const { app, clock, port, ends } = await server(() => (began.open(), handler()));
    using client = await connect(port);
    await client.send(GET);
    await began.wait();
    const closing = assertRejects(() => app.close(), CloseError, "stopTimeout");
    await clock.advance(30_000);
    assertEquals([summary((await closing).errors), ends], [["stop Http"], ["interrupted"]]);
    assert(!(await client.read()).endsWith("0\r\n\r\n"), "a cut response must not look whole");
    assertFree(port);
  });
}

Deno.test("a WebSocket keeps its scope, and a close tells it to go away", async () => {
  const { app, port, ends } = await server((request) => {
    const { socket, response } = Deno.upgradeWebSocket(request);
    socket.onmessage = ({ data }) => socket.send(`echo ${data}`);
    return response;
  });
  const socket = new WebSocket(`ws://127.0.0.1:${port}`);
  socket.onopen = () => socket.send("hi");
  assertEquals([await new Promise((resolve) => socket.onmessage = ({ data }) => resolve(data)), ends], [
    "echo hi",
    [],
  ]);
  const code = new Promise((resolve) => socket.onclose = ({ code }) => resolve(code));
  assertEquals([await app.close(), await code, ends], [undefined, 1001, ["success"]]);
});

Deno.test("idle connections do not hold a close up", async () => {
  const { app, port } = await server(ok);
  using unused = await connect(port);
  using client = await connect(port);
  await client.send(GET);
  assertStringIncludes(await client.read("\r\n\r\nok"), "content-length: 2");
  await app.close();
  assertEquals([await client.read(), await unused.read()], ["", ""]);
});

Deno.test("a client that hangs up on a stream ends its scope once", async () => {
  const t = new Trace();
  const { app, port, ends, ended } = await server(() => endless({}, t.note("cancelled")));
  {
    using client = await connect(port);
    await client.send(GET);
    await client.read("data: 1");
  }
  assertEquals(await ended, "interrupted");
  await app.close();
  assertEquals([ends.length, t.log], [1, ["cancelled"]]);
});

Deno.test("a client that hangs up before the answer leaves the handler its scope until it returns", async () => {
  const slow = gate();
  const { app, port, ends } = await server(slow.wait);
  {
    using client = await connect(port);
    await client.send(GET);
    await slow.reached;
  }
  const closing = app.close();
  assertEquals([await isPending(closing), ends], [true, []]);
  let cancelled = false;
  slow.open(endless({}, () => cancelled = true));
  await closing;
  assertEquals([ends.length, cancelled], [1, true]);
});

Deno.test("HEAD ends the scope of a body that is never sent", async () => {
  const t = new Trace();
  const { app, get, ended } = await server(() => endless({}, t.note("cancelled")));
  assertEquals([await get("/", { method: "HEAD" }), await ended, t.log], ["200 ", "success", ["cancelled"]]);
  await app.close();
});

Deno.test("a handler that throws, or returns no Response, gives a bare 500 and a failed scope", async () => {
  for (const handler of [throws(new Error("secret")), () => "secret", () => Response.error()]) {
    const { app, get, ended, errors } = await server(handler);
    assertEquals([await get(), await ended], ["500 Internal Server Error", "failure"]);
    assertEquals([errors.map(({ bean, step }) => `${bean} ${step}`), app.state], [
      ["Http request"],
      "running",
    ]);
    await app.close();
  }
});

Deno.test("a body that fails half way ends the scope as a failure", async () => {
  const { app, get, ended } = await server(() =>
    new Response(new ReadableStream({ pull: () => idle().then(throws(new Error("no"))) }))
  );
  await assertRejects(() => get());
  assertEquals(await ended, "failure");
  await app.close();
});

Deno.test("a taken port fails the boot, and rolls it back", async () => {
  const t = new Trace();
  using taken = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const http = serve(key("Http"), { hostname: "127.0.0.1", port: taken.addr.port, handler: ok });
  const error = await assertRejects(
    () => App.start([http, t.service("Worker")]),
    StartError,
    `"Http" failed in start`,
  );
  assert(error.cause instanceof Deno.errors.AddrInUse);
  assertEquals(t.log.slice(3), ["stop Worker", "release Worker"]);
});

Deno.test("it listens only once lower phases have started, and again after stop and start", async () => {
  const seen: unknown[] = [];
  const worker = new Trace().service("Worker", {
    start: (_self, _deps, { app }) => seen.push(app.get(key("Http")).addr),
  });
  const { app, port } = await server(ok, { beans: [worker] });
  await app.stop();
  assertFree(port);
  await app.start();
  assertEquals(await (await fetch(`http://127.0.0.1:${app.get(key("Http")).addr.port}`)).text(), "ok");
  await app.close();
  assertEquals(seen, [undefined, undefined]);
});

Deno.test("probes: ready only while the whole app runs, and live until the drain is over", async () => {
  const slow = gate();
  const { app, clock, get } = await server((request) => request.url.endsWith("/slow") ? slow.wait() : ok(), {
    spec: { probes: true, preStopDelay: "5 seconds" },
    beans: [new Trace().service("Late", { phase: Phase.last })],
  });
  const statuses = async () =>
    (await Promise.all(["/livez", "/readyz?x", "/"].map((path) => get(path)))).map((answer) =>
      parseInt(answer)
    );
  assertEquals(await statuses(), [200, 200, 200]);
  await app.stop(key("Late"));
  assertEquals(await statuses(), [200, 503, 200]);
  await app.start();
  const answer = get("/slow");
  await slow.reached;
  const closing = app.close();
  await clock.advance(4999);
  assertEquals(await statuses(), [200, 503, 200]);
  await clock.advance(1);
  assertEquals(await statuses(), [200, 503, 503]);
  slow.open(ok());
  assertEquals(await Promise.all([answer, closing]), ["200 ok", undefined]);
});

Deno.test("a Hono app works as the handler, and an error that it catches still fails the scope", async () => {
  const hono: Hono = new Hono()
    .get(
      "/hello/:name",
      async (c): Promise<Response> =>
        c.json([c.req.param("name"), await app.currentScope()?.resolve(key("Tx"))]),
    )
    .get("/fail", throws(new Error("no")))
    .onError((_, c) => c.text("sorry", 500));
  const { app, get, ends } = await server((request) => hono.fetch(request));
  assertEquals([await get("/hello/ada"), await get("/fail")], [`200 ["ada","/hello/ada"]`, "500 sorry"]);
  await app.close();
  assertEquals(ends, ["success", "failure"]);
});

Deno.test("the request can be read for as long as its scope lasts", async () => {
  const seen = gate();
  const read = ({ method, url, headers }: Request) =>
    `${method} ${new URL(url).pathname} ${headers.get("x-id")}`;
  const log = Bean.make(key("Log"), {
    lifetime: "scoped",
    needs: { request: CurrentRequest },
    acquire() {},
    release: (_, { request }) => idle().then(() => read(request)).then(seen.open, seen.fail),
  });
  const { app, get } = await server(ok, {
    beans: [log as Loose],
    spec: { handler: (_request, _deps, scope) => scope.resolve(key("Log")).then(ok) },
  });
  await get("/a", { headers: { "x-id": "7" } });
  assertEquals(await seen.wait(), "GET /a 7");
  await app.close();
});

Deno.test("the request can first be read in a WebSocket's message", async () => {
  const { app, port } = await server(ok, {
    spec: {
      handler(request) {
        const { socket, response } = Deno.upgradeWebSocket(request);
        socket.onmessage = () =>
          socket.send(`${request.method} ${request.url} ${request.headers.get("upgrade")}`);
        return response;
      },
    },
  });
  const socket = new WebSocket(`ws://127.0.0.1:${port}/chat`);
  socket.onopen = () => socket.send("hi");
  const answer = await new Promise((resolve) => socket.onmessage = ({ data }) => resolve(data));
  assertEquals(answer, `GET http://127.0.0.1:${port}/chat websocket`);
  await Promise.all([new Promise((resolve) => socket.onclose = resolve), app.close()]);
});

Deno.test("a request's task that fails ends that request's scope as a failure, and is told once", async () => {
  const task = Bean.make(key("Task"), {
    lifetime: "scoped",
    acquire: (_, { fork }) => fork(throws(new Error("no"))),
  });
  const { app, get, ended, errors } = await server((_, scope) => scope.resolve(key("Task")).then(ok), {
    beans: [task],
  });
  assertEquals([await get(), await ended, app.state], ["200 ok", "failure", "running"]);
  await app.close();
  assertEquals(summary(errors as Loose), ["fork Task"]);
});
