// What is particular to `serve`. What every server must do is in contract/cases.ts.
// deno-lint-ignore-file no-import-prefix

import { createServer } from "node:http";
import { Hono } from "npm:hono@5.0.3";
import { HTTPException } from "npm:hono@5.0.3/http-exception";
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import * as Effect from "effect/Effect";
import { App, Bean, StartError } from "@beanpole/core";
import { CurrentRequest, serve, type Server } from "@beanpole/core/http";
import { serveNode } from "@beanpole/core/node";
import { aborted, gate, isPending, key, type Loose, summary, throws, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";
import { bytes, connect, GET, server } from "../support/http.ts";
import { tempDir } from "../support/process.ts";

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

Deno.test("a scoped bean's HTTPException reaches Hono through a provider, and keeps its status", async () => {
  const user = Bean.define("user", { lifetime: "scoped", acquire: throws(new HTTPException(401)) });
  const { app, get } = await server(ok, {
    beans: [user as Loose],
    spec: {
      needs: { user: Bean.provider(user) },
      handler: (request, { user }) => new Hono().get("/", user as Loose).fetch(request),
    },
  });
  assertEquals(await get(), "401 ");
  await app.close();
});

Deno.test("scope.info has the client's address, which can still be read in a release", async () => {
  let info: Deno.ServeHandlerInfo;
  const { app, port, ended } = await server((_, scope) => (idle().then(() => info = scope.info), ok()));
  using conn = await Deno.connect({ hostname: "127.0.0.1", port });
  await conn.write(bytes(GET));
  await ended.then(idle);
  assertEquals((info!.remoteAddr as Deno.NetAddr).port, conn.localAddr.port);
  await info!.completed;
  await app.close();
});

Deno.test("listen takes a certificate from a bean, and serves real TLS", async () => {
  await using temp = await tempDir();
  const args = "req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test " +
    "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
  assert((await new Deno.Command("openssl", { args: args.split(" "), cwd: temp.dir }).output()).success);
  const read = (name: string) => Deno.readTextFileSync(`${temp.dir}/${name}`);
  const tls = Bean.define("tls", { acquire: () => ({ cert: read("cert"), key: read("key") }) });
  const web = serve("web", {
    needs: { tls },
    listen: ({ tls }) => ({ hostname: "127.0.0.1", port: 0, ...tls }),
    handler: ({ url }, _, { info }) => new Response(`${new URL(url).protocol} ${info.remoteAddr.transport}`),
  });
  await using app = await App.start([web, tls]);
  using client = Deno.createHttpClient({ caCerts: [read("cert")] });
  assertEquals(
    await (await fetch(`https://127.0.0.1:${app.get(web).addr!.port}`, { client })).text(),
    "https: tcp",
  );
  await app.close();
});

Deno.test("listen takes a Unix socket, which can be used again after a stop", async () => {
  await using temp = await tempDir();
  const path = `${temp.dir}/web.sock`;
  const Web = Bean.key<Server<Deno.UnixAddr>>()("Web");
  await using app = await App.start([
    serve(Web, {
      listen: { path },
      probes: true,
      handler: (_, __, { info }) => new Response(info.remoteAddr.transport),
    }),
  ]);
  for (const _ of [1, 2]) {
    using client = Deno.createHttpClient({ proxy: { transport: "unix", path } });
    const get = async (path: string) => await (await fetch(`http://web${path}`, { client })).text();
    assertEquals([await get("/"), await get("/readyz"), app.get(Web).addr?.path], ["unix", "ok", path]);
    await app.stop();
    await app.start();
  }
});

Deno.test("wrong options of either server are refused with what to write", async () => {
  const [web, node]: Loose[] = [serve, serveNode];
  const listen = { host: "127.0.0.1", port: 0 };
  assertThrows(() => web("web", { handler: ok, listen }), TypeError, `Did you mean "hostname"?`);
  assertThrows(
    () => web("web", { handler: ok, listen: { onError: ok } }),
    TypeError,
    "which serve sets itself",
  );
  assertThrows(() => web("web", { handler: ok, listen: 80 }), TypeError, "such as { port: 8000 }");
  assertThrows(() => node("web", { server: createServer }), TypeError, `"listen" is required`);
  assertThrows(
    () => node("web", { server: createServer, listen: { port: "80" } }),
    TypeError,
    `"port" must be`,
  );
  const refused = (bean: Loose, message: string) =>
    assertRejects(() => App.start([bean]), StartError, message);
  await refused(
    web("web", { handler: ok, listen: () => ({ port: NaN }) }),
    `the result of "listen" is wrong`,
  );
  await refused(node("web", { server: () => ok, listen }), "Return createServer(app) for Express");
});
