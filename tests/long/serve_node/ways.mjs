// The ways in which a handler can answer, on each stack. A way is given the job of its request, which has the `status`
// to answer with, and the `middle` to await between two parts of a body.

import { closeSync, openSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { fileURLToPath } from "node:url";
import { getRequestListener } from "@hono/node-server";
import express from "express";
import Fastify5 from "fastify";
import Fastify4 from "fastify4";
import { Hono } from "hono";
import Koa from "koa";
import { WebSocketServer } from "ws";
import { BIG, SECRET } from "./draw.mjs";

const FILE = fileURLToPath(import.meta.url);
const serverOf = (h2, listener) => (h2 ? http2 : http).createServer(listener);
const rawHead = (status) => `HTTP/1.1 ${status} Drawn\r\ncontent-length: 0\r\nconnection: close\r\n\r\n`;

async function* parts(job) {
  yield SECRET;
  await job.middle();
  yield SECRET;
}

async function writeParts(to, job) {
  for await (const part of parts(job)) to.write(part);
  to.end();
}

const length = ({ length }, times = 1) => ({ "content-length": length * times });

/** A name that starts with "parts" is that of a way that awaits `middle`. */
const ON_BOTH = {
  "end": (res, { status }) => void res.writeHead(status).end(SECRET),
  "no body": (res, { status }) => void res.writeHead(status === 201 ? 204 : status).end(),
  "length, write, end"(res, { status }) {
    res.writeHead(status, length(SECRET)).write(SECRET);
    res.end();
  },
  "length, write much, end"(res, { status }) {
    res.writeHead(status, length(BIG)).write(BIG);
    res.end();
  },
  "flush, end"(res, { status }) {
    res.writeHead(status, length("")).flushHeaders();
    res.end();
  },
  "parts": (res, job) => writeParts(res.writeHead(job.status), job),
  "parts of a length": (res, job) => writeParts(res.writeHead(job.status, length(SECRET, 2)), job),
  "parts, piped": (res, job) => pipeline(parts(job), res.writeHead(job.status)),
  "checkContinue": (res, job) => ON_BOTH.end(res, job),
};

const ON_HTTP1 = {
  "socket.end": (res, { status }) => void res.req.socket.end(rawHead(status)),
  "upgrade"(socket, { status }) {
    if (status >= 400) socket.end(rawHead(status));
    else {socket.write(
        "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n",
      );}
  },
  "upgrade with ws"(socket, { status }, req) {
    const verifyClient = (_, done) => done(status < 400, status);
    const sockets = new WebSocketServer({ noServer: true, verifyClient });
    sockets.handleUpgrade(req, socket, new Uint8Array(), (webSocket) => webSocket.on("error", () => {}));
  },
  "upgrade, refused by a ServerResponse"(socket, _, req) {
    const res = new http.ServerResponse(req);
    res.assignSocket(socket);
    res.writeHead(401, length(SECRET)).end(SECRET);
  },
  "CONNECT": (socket, { status }) => void socket.write(rawHead(status)),
};

const ON_HTTP2 = {
  "stream.respond": ({ stream }, { status }) => stream.respond({ ":status": status }, { endStream: true }),
  "parts on the stream"({ stream }, job) {
    stream.respond({ ":status": job.status });
    return writeParts(stream, job);
  },
  "parts on the stream, the last with end"({ stream }, job) {
    stream.respond({ ":status": job.status });
    stream.write(SECRET);
    return job.middle().then(() => void stream.end(SECRET));
  },
  "respondWithFile": ({ stream }, { status }) => stream.respondWithFile(FILE, { ":status": status }),
  "respondWithFile, missing"(res) {
    res.stream.respondWithFile(`${FILE}.missing`, {}, {
      onError: () => res.headersSent || res.writeHead(404).end(),
    });
  },
  "respondWithFile, with a statCheck"({ stream }, { status }) {
    stream.respondWithFile(FILE, {}, { statCheck: (_, headers) => void (headers[":status"] = status) });
  },
  "respondWithFD"({ stream }, { status }) {
    if (stream.destroyed) return;
    const fd = openSync(FILE);
    stream.once("close", () => closeSync(fd)).respondWithFD(fd, { ":status": status });
  },
  "CONNECT": (res, job) => ON_BOTH.end(res, job),
};

/** What a request needs in order to reach a way's listener. */
export function requestFor(way) {
  if (way === "checkContinue") return { headers: { expect: "100-continue" } };
  if (way === "CONNECT") return { method: "CONNECT", path: "test:80" };
  if (!way.startsWith("upgrade")) return {};
  const key = { "sec-websocket-version": 13, "sec-websocket-key": "AAAAAAAAAAAAAAAAAAAAAA==" };
  return { method: "GET", headers: { connection: "upgrade", upgrade: "websocket", ...key } };
}

/** These ways take over the connection, so no request can follow them on HTTP/1.1. */
export const takesSocket = (way) => way in ON_HTTP1;

function bare(h2, handle, jobOf) {
  const listener = (req, to) => handle(req, to);
  const onSocket = (req, to) =>
    handle(req, h2 ? to : to.on("error", () => {}).on("end", () => to.end()).resume());
  const server = serverOf(h2, listener).on("upgrade", onSocket).on("connect", onSocket);
  return server.on("checkContinue", async (req, res) => {
    await jobOf(req).write();
    res.writeContinue();
    server.emit("request", req, res);
  });
}

const fastify = (Fastify) => ({
  ways: () => ({
    json: (reply, { status }) => void reply.code(status).send({ SECRET }),
    much: (reply, { status }) => void reply.code(status).send(BIG),
    parts: (reply, job) => void reply.code(job.status).send(Readable.from(parts(job))),
  }),
  async server(h2, handle) {
    const app = Fastify({ http2: h2 }).all("/", ({ raw }, reply) => handle(raw, reply).then(() => reply));
    await app.ready();
    return app.server;
  },
});

/** `handle(req, target)` does a request's work, and then calls its way with `target`. */
export const STACKS = {
  bare: { ways: (h2) => ({ ...ON_BOTH, ...h2 ? ON_HTTP2 : ON_HTTP1 }), server: bare },
  Express: {
    onlyHttp1: true,
    ways: () => ({
      json: (res, { status }) => void res.status(status).json({ SECRET }),
      sendFile: (res, { status }) =>
        new Promise((done) => res.status(status).sendFile(FILE, { dotfiles: "allow" }, done)),
      parts: (res, job) => writeParts(res.status(job.status), job),
    }),
    server: (_, handle) =>
      http.createServer(express().set("env", "test").use((req, res) => handle(req, res))),
  },
  "Fastify 4": fastify(Fastify4),
  "Fastify 5": fastify(Fastify5),
  Koa: {
    ways: () => ({
      json: (ctx, { status }) => Object.assign(ctx, { status, body: { SECRET } }),
      parts: (ctx, job) => Object.assign(ctx, { status: job.status, body: Readable.from(parts(job)) }),
    }),
    server: (h2, handle) =>
      serverOf(h2, new Koa().on("error", () => {}).use((ctx) => handle(ctx.req, ctx)).callback()),
  },
  Hono: {
    ways: () => ({ json: (c, { status }) => c.json({ SECRET }, status) }),
    server(h2, handle) {
      const app = new Hono().onError((_, c) => c.text("failed", 500)).all(
        "/",
        (c) => handle(c.env.incoming, c),
      );
      return serverOf(h2, getRequestListener(app.fetch, { overrideGlobalObjects: false }));
    },
  },
};
