// An Express app as it might exist already: sessions in PostgreSQL, compression, uploads and socket.io.
// One route is Fastify 4's, which writes a body and ends it in two calls.

import http from "node:http";
import process from "node:process";
import compression from "compression";
import pgSessions from "connect-pg-simple";
import express from "express";
import session from "express-session";
import Fastify from "fastify";
import multer from "multer";
import pg from "pg";
import { Server as SocketIo } from "socket.io";
import { App, Bean } from "@beanpole/core";
import { scopeOf, serveNode } from "@beanpole/core/node";
import { guardPg } from "@beanpole/core/sql";

const poolNamed = (name) =>
  Bean.define(name, {
    acquire: () => guardPg(new pg.Pool({ connectionString: process.env.DATABASE_URL })),
    release: (pool) => pool.end(),
  });
// A session is saved while the request's transaction is still open, so on one pool they could wait for each other.
const [pool, sessions] = ["pool", "sessions"].map(poolNamed);

const tx = Bean.transaction("tx", {
  needs: { pool },
  async run({ pool }, work) {
    const client = await pool.connect();
    try {
      await client.query("BEGIN");
      const done = await work(client);
      await client.query("COMMIT");
      return done;
    } catch (error) {
      await client.query("ROLLBACK");
      throw error;
    } finally {
      client.release();
    }
  },
});

/** Writes a receipt after the commit, so that the run can check `ctx.exit` against the stored orders. */
const receipt = Bean.define("receipt", {
  lifetime: "scoped",
  needs: { sessions },
  acquire: () => ({}),
  release: ({ reference }, { sessions }, { exit }) =>
    exit._tag === "Success" && sessions.query("INSERT INTO receipts VALUES ($1)", [reference]),
});

const web = serveNode("web", {
  needs: { sessions, tx: Bean.provider(tx), receipt: Bean.provider(receipt) },
  listen: { host: "127.0.0.1", port: Number(process.env.PORT) },
  probes: true,
  preStopDelay: 1500,
  async server({ sessions, tx, receipt }, { use }) {
    async function insert(reference, size) {
      await (await tx()).query("INSERT INTO orders VALUES ($1, $2)", [reference, size]);
      (await receipt()).reference = reference;
    }
    const fastify = use(Fastify()).post("/fastify/:status/:reference", async ({ params }, reply) => {
      await insert(params.reference, 0);
      return reply.code(Number(params.status)).send({ reference: params.reference });
    });
    await fastify.ready();
    const store = new (pgSessions(session))({ pool: sessions, pruneSessionInterval: false });
    const app = express()
      .use(
        compression({ threshold: 0 }),
        session({ store, secret: "s", resave: false, saveUninitialized: false }),
      )
      .use(multer().single("file"), (req, _res, next) => scopeOf(req).run(next))
      .post("/orders", async (req, res) => {
        const { reference, refuse } = req.body;
        await insert(reference, req.file.size);
        const orders = req.session.orders = (req.session.orders ?? 0) + 1;
        res.status(refuse ? 402 : 201).json({ reference, orders });
      });
    const server = http.createServer((req, res) =>
      req.url.startsWith("/fastify/") ? fastify.routing(req, res) : app(req, res)
    );
    const io = new SocketIo(server);
    io.on("connection", (socket) => socket.on("echo", (answer) => answer()));
    io.engine.use((req, _res, next) => {
      scopeOf(req).draining.addEventListener("abort", () => io.engine.close());
      next();
    });
    return server;
  },
});

await App.run([pool, sessions, tx, receipt, web], { stopTimeout: "10 seconds" });
