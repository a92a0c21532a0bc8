// Real frameworks with real middleware. Each draws a case, and gives its title, its request and a maker of its server.

import http from "node:http";
import http2 from "node:http2";
import process from "node:process";
import { Readable } from "node:stream";
import { fileURLToPath } from "node:url";
import fastifyCompress from "@fastify/compress";
import fastifyCors from "@fastify/cors";
import fastifyHelmet from "@fastify/helmet";
import { getRequestListener } from "@hono/node-server";
import koaCors from "@koa/cors";
import compression from "compression";
import cookieSession from "cookie-session";
import cors from "cors";
import express from "express";
import session from "express-session";
import Fastify5 from "fastify";
import Fastify4 from "fastify4";
import helmet from "helmet";
import { Hono } from "hono";
import { compress as honoCompress } from "hono/compress";
import { cors as honoCors } from "hono/cors";
import { secureHeaders } from "hono/secure-headers";
import Koa from "koa";
import koaCompress from "koa-compress";
import multer from "multer";
import onHeaders from "on-headers";
import { BIG, CALLS, EXPRESS_CALLS, SECRET } from "./draw.mjs";

const serverOf = (h2, listener) => (h2 ? http2 : http).createServer(listener);
const sequence = ({ below, one }, calls) =>
  Array.from({ length: 1 + below(5) }, () => one(Object.keys(calls)));

async function play(res, names, seen, { throws = false, looks = false } = {}) {
  res.on("error", (error) => seen(`event ${error.code}`));
  for (const [index, name] of [...names, "end"].entries()) {
    // A stated limit: a second head is passed over once an HTTP/2 stream has closed, and a held one has not.
    if (name.startsWith("head") && res.stream?.writableEnded) continue;
    try {
      const result = (CALLS[name] ?? EXPRESS_CALLS[name])(res);
      if (name === "wait") await result;
      if (looks) seen(`${name}: ${res.headersSent} ${res.writableEnded}`);
    } catch (error) {
      seen(`${name} threw ${error.code ?? error.name}`);
      if (throws) throw error;
      // Nothing else will end it.
      if (index === names.length) res.destroy(error);
    }
  }
}

function bare(roll, h2) {
  const names = sequence(roll, CALLS);
  return {
    title: names,
    // A client cannot tell this from an end.
    resets: (h2 || process.versions.bun) && names.includes("destroy"),
    method: roll.one(["GET", "GET", "GET", "HEAD"]),
    server: (begin, seen) =>
      serverOf(h2, (_, res) => void begin().then(() => play(res, names, seen, { looks: true }))),
  };
}

const MIDDLEWARE = {
  helmet: () => helmet(),
  cors: () => cors(),
  compression: () => compression({ threshold: 0 }),
  "on-headers":
    () => (_, res, next) => (onHeaders(res, () => res.setHeader("x-late", res.statusCode)), next()),
  "cookie-session": () => cookieSession({ secret: "s" }),
  "express-session": () =>
    session({ secret: "s", genid: () => "id", resave: false, saveUninitialized: true }),
  multer: () => multer().any(),
};

const UPLOAD = {
  method: "POST",
  headers: { "content-type": "multipart/form-data; boundary=b" },
  body: `--b\r\ncontent-disposition: form-data; name="f"; filename="f"\r\n\r\n${
    "x".repeat(5000)
  }\r\n--b--\r\n`,
};

/** Those that were seen to go wrong come first. */
const KNOWN = [
  [["express-session"], ["write", "end with text"]],
  [["compression"], ["set a type", "flush", "write"]],
  [["cors"], ["json", "json 400"]],
  [[], ["head in Japanese"]],
];

function viaExpress(roll, _h2, index) {
  const drawn = roll.some(Object.keys(MIDDLEWARE));
  // express-session ends a response in a callback of its own, where a wrong call would end the process.
  const [used, names] = KNOWN[index] ?? [
    drawn.filter((name) => name !== "cookie-session" || !drawn.includes("express-session")),
    sequence(roll, { ...CALLS, ...EXPRESS_CALLS }).map((name) =>
      name.replace(/^(end with a number|head 1000)$/, "end")
    ),
  ];
  const isFile = !KNOWN[index] && roll.below(8) === 0;
  const throws = Boolean(KNOWN[index] ?? roll.below(2));
  return {
    // Express drops the connection for a late error, which on any server races with what is still on its way out.
    resets: (process.versions.bun && names.includes("destroy")) ||
      (throws && !KNOWN[index] && /much|express-session|compression/.test([used, names].join())),
    title: [used, isFile ? "a file" : names, throws],
    ...isFile ? { path: "/draw.mjs" } : used.includes("multer") && UPLOAD,
    server(begin, seen) {
      const app = express().set("env", "test");
      app.use([...used.map((name) => MIDDLEWARE[name]()), (_req, _res, next) => begin().then(() => next())]);
      app.use(
        express.static(fileURLToPath(new URL(".", import.meta.url))),
        (_, res) => play(res, names, seen, { throws }),
      );
      // Express's own page for an error has the stack, in which our frames would differ.
      app.use((error, _req, _res, next) => next(Object.assign(error, { stack: "failed" })));
      return http.createServer(app);
    },
  };
}

const BODIES = {
  none: () => null,
  text: () => SECRET,
  much: () => BIG,
  stream: () => Readable.from([SECRET, BIG, SECRET]),
  thrown() {
    throw new Error("no");
  },
};

const answerOf = (roll) => [roll.one([200, 201, 302, 404]), roll.one(Object.keys(BODIES))];

const FASTIFY5_PLUGINS = { cors: fastifyCors, helmet: fastifyHelmet, compress: fastifyCompress };

function viaFastify(Fastify, plugins, roll, h2) {
  const [used, [status, body], twice] = [
    roll.some(Object.keys(plugins)),
    answerOf(roll),
    roll.below(4) === 0,
  ];
  return {
    title: [used, status, body, twice],
    async server(begin, seen) {
      const app = Fastify({ http2: h2 });
      for (const name of used) await app.register(plugins[name]);
      app.get("/", async (_, reply) => {
        await begin();
        reply.code(status).type("text/plain").send(BODIES[body]());
        if (twice && reply.sent) seen(`again: ${reply.code(400).send("bad").sent}`);
        return reply;
      });
      await app.ready();
      return app.server;
    },
  };
}

function viaKoa(roll, h2) {
  const middleware = { cors: koaCors, compress: () => koaCompress({ threshold: 0, br: false }) };
  const [used, [status, body]] = [roll.some(Object.keys(middleware)), answerOf(roll)];
  return {
    title: [used, status, body],
    server(begin, seen) {
      const app = new Koa().on("error", (error) => seen(error.message));
      for (const name of used) app.use(middleware[name]());
      app.use((ctx) =>
        begin().then(() => Object.assign(ctx, { status, type: "text", body: BODIES[body]() }))
      );
      return serverOf(h2, app.callback());
    },
  };
}

export function honoCase(roll) {
  const middleware = { cors: honoCors, compress: honoCompress, secureHeaders };
  const [used, [status, body]] = [roll.some(Object.keys(middleware)), answerOf(roll)];
  function router(begin, seen) {
    const app = new Hono().onError((error, c) => (seen(error.message), c.text("failed", 500)));
    for (const name of used) app.use(middleware[name]());
    return app.get("/", async (c) => {
      await begin();
      const made = BODIES[body]();
      const given = made instanceof Readable ? new Blob([SECRET, BIG]).stream() : made;
      return c.body(given, status, { "content-type": "text/plain" });
    });
  }
  return { title: [used, status, body], router };
}

function viaHono(roll, h2) {
  const { title, router } = honoCase(roll);
  const options = { overrideGlobalObjects: false };
  return {
    title,
    server: (begin, seen) => serverOf(h2, getRequestListener(router(begin, seen).fetch, options)),
  };
}

/** With how many cases each is given in a round. Express has no HTTP/2. */
export const STACKS = [
  ["bare", bare, 6, [false, true]],
  ["Express", viaExpress, 6, [false]],
  ["Fastify 4", (roll, h2) => viaFastify(Fastify4, {}, roll, h2), 1, [false, true]],
  ["Fastify 5", (roll, h2) => viaFastify(Fastify5, FASTIFY5_PLUGINS, roll, h2), 1, [false, true]],
  ["Koa", viaKoa, 1, [false, true]],
  ["Hono", viaHono, 1, [false, true]],
];
