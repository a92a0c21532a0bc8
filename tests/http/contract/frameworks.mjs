// Runs the cases on Express and Fastify, each with `ws`. The install check compiles it beside the tarball.

import { createServer } from "node:http";
import process from "node:process";
import { PassThrough } from "node:stream";
import { Buffer } from "node:buffer";
import express from "express";
import Fastify from "fastify";
import { WebSocketServer } from "ws";
import { CASES } from "./cases.ts";
import { nodeKit, stream } from "./node_kit.ts";

// Node 20 has none.
Promise.withResolvers ??= () => {
  const result = {};
  result.promise = new Promise((resolve, reject) => Object.assign(result, { resolve, reject }));
  return result;
};

function withEcho(server, routes) {
  new WebSocketServer({ server }).on("connection", (socket) => {
    routes.arrived();
    socket.on("message", (data) => socket.send(String(data)));
  });
  return server;
}

const bytes = (body) => body instanceof Uint8Array ? Buffer.from(body.buffer) : body;

const KITS = {
  Express: nodeKit((routes) => {
    const app = express().set("env", "test");
    app.use((_request, _response, next) => routes.arrived().then(() => next()), express.text());
    app.use(async (request, response) => {
      const { status = 200, headers = {}, body } = await routes.answer({
        path: request.path,
        text: request.body ?? "",
      });
      response.status(status).set(headers);
      if (typeof body === "function") stream(response, body);
      else response.send(bytes(body));
    });
    return withEcho(createServer(app), routes);
  }),

  Fastify: nodeKit(async (routes) => {
    const app = Fastify().addHook("onRequest", () => routes.arrived());
    app.all("*", async (request, reply) => {
      const { status = 200, headers = {}, body } = await routes.answer({
        path: request.url,
        text: request.body ?? "",
      });
      reply.code(status).headers(headers);
      if (typeof body !== "function") return reply.send(bytes(body));
      const pipe = new PassThrough();
      body((text) => pipe.write(text)).then(() => pipe.end(), (error) => pipe.destroy(error));
      return reply.send(pipe);
    });
    await app.ready();
    return withEcho(app.server, routes);
  }),
};

let failed = 0;
for (const [framework, kit] of Object.entries(KITS)) {
  for (const [name, run] of Object.entries(CASES)) {
    if (!name.includes(process.argv[2] ?? "")) continue;
    let timer;
    const stuck = new Promise((_, reject) => timer = setTimeout(reject, 20_000, new Error("it never ended")));
    await Promise.race([run(kit), stuck]).then(() => console.log(`ok ${framework}: ${name}`), (error) => {
      failed++;
      console.log(`FAILED ${framework}: ${name}\n${error.stack}`);
    });
    clearTimeout(timer);
  }
}
// After a clean run nothing may keep the process alive.
if (failed > 0) process.exit(1);
