// Simulates a change to one private detail that serveNode relies on. A change lasts, so each has a process of its own.

import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import process from "node:process";
import { setImmediate as turn } from "node:timers/promises";
import { WebSocket, WebSocketServer } from "ws";
import { App, Bean } from "@beanpole/core";
import { scopeOf, serveNode } from "@beanpole/core/node";
import { attempt, failures } from "./judge.mjs";

const { deno, bun, node } = process.versions;
const RUNTIME = deno ? `Deno ${deno}` : bun ? `Bun ${bun}` : `Node ${node}`;
const GET = "GET / HTTP/1.1\r\nhost: x\r\n\r\n";
const UPGRADE = "GET / HTTP/1.1\r\nhost: x\r\nconnection: upgrade\r\nupgrade: websocket\r\n" +
  "sec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
/** The name is kept here, so that the changed `setSocket` does not mention it. */
const UNREAD = "readableLength";
const { prototype } = http.ServerResponse;

const [errors, commits] = [[], []];
const tx = Bean.define("tx", { lifetime: "scoped", commit: () => void commits.push("tx") });
const write = (request) => scopeOf(request).resolve(tx);

async function start(server) {
  const web = serveNode("web", { server: () => server, listen: { host: "127.0.0.1", port: 0 } });
  const onEvent = (event) => event.type === "error" && errors.push(String(event.cause));
  const app = await App.start([tx, web], { onEvent });
  return { app, port: app.get(web).addr.port };
}

/** Sends `request`, and gives what has arrived once it matches `end`. */
async function ask(port, request, end) {
  const socket = net.connect(port, "127.0.0.1").on("error", () => {});
  let text = "";
  socket.on("data", (chunk) => text += chunk.toString("latin1")).write(request);
  while (!end.test(text)) await turn();
  return { socket, text };
}

/** Makes a response write to its socket without calling the socket's own `write`. */
function goAroundWrite(response) {
  response._writeRaw = function (...args) {
    return Object.getPrototypeOf(this.socket).write.apply(this.socket, args);
  };
}

const warningsOf = (app) => app.report().warnings.map(({ message }) => message).join();

const CHANGES = {
  async hold() {
    goAroundWrite(prototype);
    await assert.rejects(
      start(http.createServer()),
      new RegExp(`Cannot serve: ${RUNTIME} .* cannot be held`),
    );
  },

  /** Only a real connection shows this change, so it is found when the first answer has left. */
  async around() {
    const { end } = prototype;
    const { app, port } = await start(http.createServer(async (request, response) => {
      await write(request);
      if (!bun) goAroundWrite(response);
      end.call(response, "saved");
    }));
    await ask(port, GET, /saved/);
    await app.close();
    assert.deepEqual([errors.length, commits], [1, []]);
    assert.match(errors[0], new RegExp(`Cannot commit: ${RUNTIME} .* cannot be held`));
  },

  async handshake() {
    const { setSocket } = WebSocket.prototype;
    WebSocket.prototype.setSocket = function (socket, ...rest) {
      Object.defineProperty(socket, UNREAD, { value: 0 });
      return setSocket.call(this, socket, ...rest);
    };
    const sockets = new WebSocketServer({ noServer: true });
    const { app, port } = await start(
      http.createServer().on(
        "upgrade",
        (request, socket, head) =>
          write(request).then(() => sockets.handleUpgrade(request, socket, head, () => {})),
      ),
    );
    assert.match((await ask(port, UPGRADE, /\r\n\r\n/)).text, /^HTTP\/1.1 500/);
    await app.close();
    assert.match(errors.join(), new RegExp(`Cannot open a WebSocket: ${RUNTIME} `));
  },

  async ws() {
    const server = http.createServer();
    new WebSocketServer({ server });
    const { app, port } = await start(server);
    const { socket } = await ask(port, UPGRADE, /^HTTP\/1.1 101/);
    const { getOwnPropertySymbols } = Object;
    Object.getOwnPropertySymbols = (of) =>
      getOwnPropertySymbols(of).filter((key) => key.description !== "websocket");
    const closing = app.close();
    const limit = Date.now() + 20_000;
    while (!warningsOf(app) && Date.now() < limit) await turn();
    socket.destroy();
    await closing;
    assert.match(warningsOf(app), /no close frame.*this version of ws/);
  },

  /** The socket's `_httpMessage` is hidden while the upgrade arrives. */
  async pipelining() {
    // Bun 1.4 ignores an upgrade that is pipelined behind another request.
    if (bun?.startsWith("1.4.")) return;
    let first;
    const server = http.createServer((_, response) => first = response)
      .on("upgrade", (_, socket) => socket.end("HTTP/1.1 101 Switching Protocols\r\n\r\n"));
    const { app, port } = await start(server);
    const { emit } = server;
    server.emit = (event, ...args) => {
      if (event !== "upgrade") return emit(event, ...args);
      const { socket } = args[0];
      const { _httpMessage } = socket;
      socket._httpMessage = undefined;
      emit(event, ...args);
      socket._httpMessage = _httpMessage;
      setImmediate(() => first.end("first"));
      return true;
    };
    const { socket, text } = await ask(port, GET + UPGRADE, / 101 /);
    assert.match(text, /^HTTP\/1.1 200[^]*firstHTTP\/1.1 101/);
    socket.destroy();
    await app.close();
  },

  async span() {
    const { app, port } = await start(http.createServer((_, response) => {
      const [onFinish] = response.listeners("finish");
      response.off("finish", onFinish).on("finish", () => onFinish());
      throw new Error("no");
    }));
    await once((await ask(port, GET, /Error$/)).socket, "close");
    await app.close();
    assert.match(warningsOf(app), new RegExp(`${RUNTIME} ends spans in an unknown way`));
  },
};

await attempt(process.argv[2], CHANGES[process.argv[2]]);
process.exit(failures() > 0 ? 1 : 0);
