// What serveNode must keep working, beyond one request and its answer: pipelining, WebSockets, tracing and the recipes.

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { once } from "node:events";
import http from "node:http";
import { createRequire } from "node:module";
import net from "node:net";
import process from "node:process";
import { setImmediate as turn } from "node:timers/promises";
import compression from "compression";
import express from "express";
import Fastify from "fastify";
import { Server as SocketIo } from "socket.io";
import { io } from "socket.io-client";
import supertest from "supertest";
import { WebSocket, WebSocketServer } from "ws";
import { App, Bean } from "@beanpole/core";
import { CurrentNodeRequest, scopeOf, serveNode } from "@beanpole/core/node";
import { ask } from "./client.mjs";
import { attempt, failures } from "./judge.mjs";

async function until(holds) {
  while (!holds()) await turn();
}

async function start(server, options) {
  const log = [];
  const tx = Bean.define("tx", {
    lifetime: "scoped",
    needs: { request: CurrentNodeRequest },
    acquire: ({ request }) => (log.push(`begin ${request.url}`), request.url),
    commit: (url) => turn().then(() => log.push(`commit ${url}`)),
    release: (url) => log.push(`release ${url}`),
  });
  const web = serveNode("web", {
    needs: { tx: Bean.provider(tx) },
    server,
    listen: { host: "127.0.0.1", port: 0 },
  });
  const app = await App.start([tx, web], { stopTimeout: 5000, ...options });
  const of = (what) => log.filter((line) => line.startsWith(what)).map((line) => line.split(" ")[1]);
  return { app, of, port: app.get(web).addr.port };
}

function raw(port, text) {
  const socket = net.connect(port, "127.0.0.1").on("error", () => {});
  const client = { socket, text: "", closed: new Promise((resolve) => socket.on("close", resolve)) };
  socket.on("data", (chunk) => client.text += chunk.toString("latin1")).write(text);
  return client;
}

/** Two requests on one connection. The second is answered at once, and the first when `open` is called. */
async function pipelined(options) {
  let open;
  const gate = new Promise((resolve) => open = resolve);
  const running = await start(({ tx }) =>
    http.createServer(async (_, res) => {
      if (await tx() === "/1") await gate;
      res.end("done");
    }), options);
  const client = raw(running.port, [1, 2].map((path) => `GET /${path} HTTP/1.1\r\nhost: x\r\n\r\n`).join(""));
  await until(() => running.of("begin").length === 2);
  await turn();
  const statuses = () => [...client.text.matchAll(/HTTP\/1.1 (\d+)/g)].map(([, status]) => status);
  return { ...running, client, open, statuses };
}

const CASES = {
  async "an answer through the prototype's end commits first"() {
    const { app, of, port } = await start(({ tx }) =>
      http.createServer((_, res) => tx().then(() => http.ServerResponse.prototype.end.call(res, "saved")))
    );
    assert.deepEqual([(await ask(port, false, { path: "/a" })).body, of("commit")], ["saved", ["/a"]]);
    await app.close();
  },

  async "an upgrade is answered on a connection whose earlier request is over"() {
    const { app, port } = await start(() =>
      http.createServer((_, res) => res.end("first"))
        .on("upgrade", (_, socket) => socket.resume().end("HTTP/1.1 101 Switching Protocols\r\n\r\n"))
    );
    const client = raw(port, "GET / HTTP/1.1\r\nhost: x\r\n\r\n");
    await until(() => client.text.endsWith("first"));
    client.socket.write("GET / HTTP/1.1\r\nhost: x\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n");
    await client.closed;
    await app.close();
    assert.match(client.text, /firstHTTP\/1.1 101/);
  },

  async "an upgrade that fails while its body is arriving gets a 500, and reports only its own error"() {
    const errors = [];
    const { app, port } = await start(
      () => http.createServer().on("upgrade", () => assert.fail("no")),
      { onEvent: (event) => event.type === "error" && errors.push(event.cause.message) },
    );
    const client = raw(
      port,
      "POST / HTTP/1.1\r\nhost: x\r\nconnection: upgrade\r\nupgrade: x\r\ncontent-length: 9\r\n\r\na",
    );
    await client.closed;
    await app.close();
    assert.deepEqual([client.text.slice(0, 12), errors], ["HTTP/1.1 500", ["no"]]);
  },

  async "pipelined requests commit in turn"() {
    const { app, of, open, statuses } = await pipelined();
    assert.deepEqual(of("commit"), []);
    open();
    await until(() => statuses().length === 2);
    await app.close();
    assert.deepEqual([of("commit"), statuses()], [["/1", "/2"], ["200", "200"]]);
  },

  async "a client that leaves two pipelined requests has both released, and neither committed"() {
    const { app, of, open, client } = await pipelined();
    client.socket.destroy();
    // A stated limit: Bun does not read from a connection with a queue, and so sees late that it has gone.
    if (!process.versions.bun) await until(() => of("release").length === 1);
    open();
    await app.close();
    assert.deepEqual(of("release").sort(), ["/1", "/2"]);
    if (!process.versions.bun) assert.deepEqual(of("commit"), []);
  },

  async "a drain commits only the pipelined requests that it answers"() {
    const { app, of, open, client, statuses } = await pipelined();
    const closing = app.close();
    await turn();
    open();
    await Promise.all([closing, client.closed]);
    assert.deepEqual([of("commit").length, of("release").length], [statuses().length, 2]);
  },

  async "a pipelined transaction that waits too long for its turn is rolled back"() {
    const { app, of, open, client, statuses } = await pipelined({ releaseTimeout: 200 });
    await until(() => of("release").length === 1);
    open();
    await client.closed;
    await app.close();
    assert.deepEqual([of("commit"), statuses()], [["/1"], ["200", "500"]]);
  },

  async "the listeners of a GET and of its response have its scope"() {
    let late;
    const { app, port } = await start(({ tx }) =>
      http.createServer((req, res) => {
        res.on("finish", () => late = tx());
        req.on("end", () => tx().then((url) => res.end(url))).resume();
      })
    );
    assert.equal((await ask(port, false, { path: "/own" })).body, "/own");
    await app.close();
    assert.equal(await late, "/own");
  },

  async "a stop ends an event stream behind compression"() {
    let stream;
    const { app, port } = await start(() =>
      http.createServer(
        express().use(compression(), (_, res) =>
          void (stream = res.type("text/event-stream")).write("data: 1\n\n")),
      )
    );
    const answer = ask(port, false, {});
    await until(() => stream);
    await app.close();
    const { body, headers } = await answer;
    assert.deepEqual([body, headers["content-encoding"]], ["data: 1\n\n", "gzip"]);
  },

  async "ws sends the messages that it is still compressing, and then 1001"() {
    let socket;
    const { app, port } = await start(() => {
      const server = http.createServer();
      new WebSocketServer({ server, perMessageDeflate: { threshold: 0 } }).on(
        "connection",
        (each) => socket = each,
      );
      return server;
    });
    let count = 0;
    const client = new WebSocket(`ws://127.0.0.1:${port}`).on("message", () => count++);
    await once(client, "open");
    for (let sent = 0; sent < 50; sent++) socket.send("x".repeat(5000));
    const [[code]] = await Promise.all([once(client, "close"), app.close()]);
    assert.deepEqual([count, code], [50, 1001]);
  },

  async "nothing is written into a socket that a proxy frames, whose owner hears of the drain"() {
    const head = "HTTP/1.1 101 Switching Protocols\r\nupgrade: websocket\r\nconnection: upgrade\r\n\r\n";
    const { app, port } = await start(() =>
      http.createServer().on("upgrade", (req, socket) => {
        socket.resume().write(Buffer.from(`${head}\x81\x04ha`, "latin1"));
        scopeOf(req).draining.addEventListener("abort", () => turn().then(() => socket.end("lf")));
      })
    );
    const client = raw(
      port,
      "GET / HTTP/1.1\r\nhost: x\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n",
    );
    await until(() => client.text.endsWith("ha"));
    await Promise.all([app.close(), client.closed]);
    assert.equal(client.text, `${head}\x81\x04half`);
  },

  async "a WebSocket whose owner knows nothing of the drain is ended once it is quiet, with no byte added"() {
    const head = "HTTP/1.1 101 Switching Protocols\r\nupgrade: websocket\r\nconnection: upgrade\r\n\r\n";
    const { app, port } = await start(() =>
      http.createServer().on("upgrade", (_, socket) => socket.resume().write(head))
    );
    const client = raw(
      port,
      "GET / HTTP/1.1\r\nhost: x\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n",
    );
    await until(() => client.text === head);
    await Promise.all([app.close(), client.closed]);
    assert.equal(client.text, head);
  },

  async "the manual's wiring runs Fastify's onClose hooks, after the drain"() {
    let closes = 0;
    const { app, port } = await start(async (_, { use }) => {
      const fastify = use(Fastify()).get("/", () => "hello").addHook(
        "onClose",
        () => Promise.resolve(closes++),
      );
      await fastify.ready();
      return fastify.server;
    });
    assert.equal((await ask(port, false, {})).body, "hello");
    await app.close();
    assert.equal(closes, 1);
  },

  async "the manual's wiring lets go of socket.io's clients, polling or not"() {
    const { app, port } = await start(() => {
      const server = http.createServer();
      const { engine } = new SocketIo(server);
      engine.use((req, _res, next) => {
        scopeOf(req).draining.addEventListener("abort", () => engine.close());
        next();
      });
      return server;
    });
    const clients = ["polling", "websocket"].map((transport) =>
      io(`http://127.0.0.1:${port}`, { transports: [transport], reconnection: false, forceNew: true })
    );
    const all = (event) =>
      Promise.all(clients.map((client) => new Promise((done) => client.on(event, done))));
    await all("connect");
    await Promise.all([all("disconnect"), app.close()]);
  },

  async "supertest has a scope when it is given the server's address, and is told why not otherwise"() {
    const router = express().set("env", "test").use(
      (req, _res, next) => scopeOf(req).run(next),
      (_, res) => res.end(),
    );
    const { app, port } = await start(() => http.createServer(router));
    await supertest(`http://127.0.0.1:${port}`).get("/").expect(200);
    const around = http.createServer(router).listen(0, "127.0.0.1");
    await once(around, "listening");
    await supertest(around).get("/").expect(500, /supertest\(app\) go around/);
    around.close();
    await app.close();
  },

  // It patches node:http for good, so it comes last.
  async "OpenTelemetry's instrumentation makes its server span"() {
    const require = createRequire(import.meta.url);
    const sdk = require("@opentelemetry/sdk-trace-node");
    const spans = new sdk.InMemorySpanExporter();
    new sdk.NodeTracerProvider({ spanProcessors: [new sdk.SimpleSpanProcessor(spans)] }).register();
    new (require("@opentelemetry/instrumentation-http").HttpInstrumentation)();
    require("node:http");
    const { app, port } = await start(({ tx }) =>
      http.createServer((_, res) => tx().then(() => res.writeHead(201).end()))
    );
    await raw(port, "GET / HTTP/1.1\r\nhost: x\r\nconnection: close\r\n\r\n").closed;
    await app.close();
    await until(() => spans.getFinishedSpans().length > 0);
    const [{ kind, attributes }] = spans.getFinishedSpans();
    assert.deepEqual([kind, attributes["http.response.status_code"] ?? attributes["http.status_code"]], [
      1,
      201,
    ]);
  },
};

for (const [name, run] of Object.entries(CASES)) {
  // That instrumentation hooks into Node's own loader.
  if (!name.startsWith("OpenTelemetry") || !(process.versions.deno || process.versions.bun)) {
    await attempt(name, run);
  }
}
process.exit(failures() > 0 ? 1 : 0);
