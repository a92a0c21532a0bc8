// Real clients as beans with no `release`, each against a real server or a loopback mock. Each must be released
// or named in a warning, as the table in docs/releasing.md says, and none may be harmed.
//   deno task clients

// deno-lint-ignore-file no-explicit-any
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import dgram from "node:dgram";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import net from "node:net";
import { DatabaseSync } from "node:sqlite";
import { setTimeout as sleep } from "node:timers/promises";
import { Worker as Thread } from "node:worker_threads";
import zlib from "node:zlib";
import * as grpc from "@grpc/grpc-js";
import { BasicTracerProvider, BatchSpanProcessor } from "@opentelemetry/sdk-trace-base";
import { Queue, Worker as QueueWorker } from "bullmq";
import chokidar from "chokidar";
import { Cron } from "croner";
import { drizzle } from "drizzle-orm/node-postgres";
import Fastify from "fastify";
import { Redis } from "ioredis";
import knex from "knex";
import { Kysely, PostgresDialect, sql } from "kysely";
import mqtt from "mqtt";
import mysql from "mysql2";
import nodemailer from "nodemailer";
import pg from "pg";
import postgres from "postgres";
import { createClient } from "redis";
import { Server as SocketIo } from "socket.io";
import { Agent } from "undici";
import winston from "winston";
import { WebSocketServer } from "ws";
import * as Context from "effect/Context";
import { App, Bean } from "@beanpole/core";
import { testLifecycle } from "@beanpole/core/testing";
import * as servers from "../../../examples/shop/dev/servers.ts";
import { mockMysql } from "./support/mysql.ts";
import { prismaClient } from "./support/prisma.ts";

const host = "127.0.0.1";
const [database, cache] = [await servers.postgres(), await servers.redis()];
await Promise.all([database.start(), cache.start()]);
const dir = await Deno.makeTempDir();
const connection = { host, port: cache.port };

/** A loopback server that greets, and answers whatever it is sent. */
async function mock(answer: (data: string) => string | Uint8Array, greeting = "") {
  const sockets = new Set<net.Socket>();
  const server = net.createServer((socket) => {
    sockets.add(socket.on("close", () => sockets.delete(socket)).on("error", () => {}));
    socket.on("data", (data) => socket.write(answer(String(data)))).write(greeting);
  });
  await once(server.listen(0, host), "listening");
  return { port: (server.address() as net.AddressInfo).port, idle: () => sockets.size === 0, server };
}
const web = await mock(() => "HTTP/1.1 200 OK\r\ncontent-length: 0\r\nkeep-alive: timeout=600\r\n\r\n");
const broker = await mock((data) => data[0] === "\x10" ? new Uint8Array([0x20, 2, 0, 0]) : "");
const smtp = await mock((data) => data.startsWith("DATA") ? "354 go\r\n" : "250 ok\r\n", "220 mock\r\n");

const mysqlMock = await mockMysql();

const run = (command: string, ...args: string[]) =>
  new TextDecoder().decode(new Deno.Command(command, { args }).outputSync().stdout).trim();
const BACKENDS = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'";
// The one connection is that of the question, whose answer also shows that the server lives.
const noPostgres = () => run("psql", database.url, "-Atc", BACKENDS) === "1";
const noRedis = () => run("redis-cli", "-u", cache.url, "info", "clients").includes("connected_clients:1\r");
const port = servers.freePort();
function portIsFree() {
  try {
    Deno.listen({ hostname: host, port }).close();
    return true;
  } catch {
    return false;
  }
}
const listening = async (server: any) => (await once(server, "listening"), server);
const size = (name: string) => fs.statSync(`${dir}/${name}`).size;
const exported: unknown[] = [];

interface Client {
  acquire(): any;
  /** Uses it, just before the close. */
  use?(self: any): unknown;
  gone(self: any): boolean;
  /** Whether it must be gone by the end of the close, since a process would then exit. */
  flushes?: true;
  /** The call that its warning must advise, and the release that then frees it. */
  warns?: [advice: string, release: (self: any) => unknown];
}

const CLIENTS: Record<string, Client> = {
  ioredis: { acquire: () => new Redis(cache.url), use: (redis) => redis.ping(), gone: noRedis },
  "ioredis, while it connects": {
    flushes: true,
    acquire: () => new Redis(cache.url),
    use: (redis) => Array.from({ length: 100 }, () => redis.incr("early")).length,
    gone: () => run("redis-cli", "-u", cache.url, "get", "early") === "100",
  },
  redis: {
    acquire: () => createClient({ url: cache.url }).connect(),
    use: (redis) => redis.ping(),
    gone: noRedis,
  },
  "redis, never connected": { acquire: () => createClient({ url: cache.url }), gone: noRedis },
  "bullmq Queue": {
    acquire: () => new Queue("q", { connection }),
    use: (q) => q.add("job", {}),
    gone: noRedis,
  },
  "bullmq Worker": {
    acquire: () => new QueueWorker("q", async () => {}, { connection }),
    use: (worker) => worker.waitUntilReady(),
    gone: noRedis,
  },
  "pg Pool": {
    acquire: () => new pg.Pool({ connectionString: database.url }),
    use: (pool) => pool.query("SELECT 1"),
    gone: noPostgres,
    warns: ["self.end()", (pool) => pool.end()],
  },
  postgres: { acquire: () => postgres(database.url), use: (sql) => sql`SELECT 1`, gone: noPostgres },
  kysely: {
    acquire: () =>
      new Kysely({ dialect: new PostgresDialect({ pool: new pg.Pool({ connectionString: database.url }) }) }),
    use: (db) => sql`SELECT 1`.execute(db),
    gone: noPostgres,
  },
  knex: {
    acquire: () => knex({ client: "pg", connection: database.url }),
    use: (db) => db.raw("SELECT 1"),
    gone: noPostgres,
    warns: ["self.destroy()", (db) => db.destroy()],
  },
  drizzle: {
    acquire: () => drizzle(database.url),
    use: (db) => db.execute("SELECT 1"),
    gone: noPostgres,
    warns: ["self.$client.end()", (db) => db.$client.end()],
  },
  prisma: {
    acquire: await prismaClient(dir, database.url),
    use: (prisma) => prisma.$queryRaw`SELECT 1`,
    gone: noPostgres,
    warns: ["self.$disconnect()", (prisma) => prisma.$disconnect()],
  },
  ...Object.fromEntries(
    (["createConnection", "createPool"] as const).map((make): [string, Client] => [`mysql2 ${make}`, {
      acquire: () => mysql[make]({ host, port: mysqlMock.port }),
      use: (client) => new Promise((done) => client.query("DO 1", done)),
      gone: mysqlMock.idle,
      warns: ["self.end(done)", (client) => new Promise((done) => client.end(done))],
    }]),
  ),
  "node:sqlite": { acquire: () => new DatabaseSync(`${dir}/db`), gone: (db) => !db.isOpen },
  mqtt: {
    acquire: () => mqtt.connectAsync({ host, port: broker.port }),
    gone: broker.idle,
    warns: ["self.end()", (client) => client.end()],
  },
  nodemailer: {
    acquire: () => nodemailer.createTransport({ host, port: smtp.port, pool: true }),
    use: (mailer) => mailer.sendMail({ from: "a@example.com", to: "b@example.com", text: "hi" }),
    gone: smtp.idle,
  },
  "undici Agent": {
    acquire: () => new Agent(),
    use: (agent) => agent.request({ origin: `http://${host}:${web.port}`, path: "/", method: "GET" }),
    gone: web.idle,
    warns: ["self.close()", (agent) => agent.close()],
  },
  "node:net Socket": {
    acquire: () => net.connect(web.port, host).resume(),
    gone: (s) => s.destroyed && web.idle(),
  },
  "node:dgram": {
    acquire: () => listening(dgram.createSocket("udp4").bind(0, host)),
    gone: (s) => !isBound(s),
  },
  "node:http": { acquire: () => listening(http.createServer().listen(port, host)), gone: portIsFree },
  fastify: { acquire: fastify, gone: portIsFree },
  "socket.io": { acquire: () => new SocketIo(http.createServer().listen(port, host)), gone: portIsFree },
  "ws server": {
    acquire: () => listening(new WebSocketServer({ host, port })),
    gone: portIsFree,
    warns: ["self.close(done)", (server) => new Promise((done) => server.close(done))],
  },
  "@grpc/grpc-js Server": {
    acquire: () => new grpc.Server(),
    use: (server) =>
      new Promise((done) =>
        server.bindAsync(`${host}:${port}`, grpc.ServerCredentials.createInsecure(), done)
      ),
    gone: portIsFree,
    warns: ["self.forceShutdown()", (server) => server.forceShutdown()],
  },
  "Deno.serve": {
    acquire: () => Deno.serve({ hostname: host, port, onListen() {} }, () => new Response()),
    gone: portIsFree,
  },
  "fs.createWriteStream": {
    flushes: true,
    acquire: () => fs.createWriteStream(`${dir}/plain`),
    use: (stream) => void stream.write("x".repeat(12_000)),
    gone: (stream) => stream.closed && size("plain") === 12_000,
  },
  "zlib.createGzip": {
    flushes: true,
    acquire() {
      fs.rmSync(`${dir}/gz`, { force: true });
      const gzip = zlib.createGzip();
      return gzip.on("data", (chunk) => fs.appendFileSync(`${dir}/gz`, chunk));
    },
    use: (gzip) => void gzip.write("x".repeat(12_000)),
    gone: () => zlib.gunzipSync(fs.readFileSync(`${dir}/gz`)).length === 12_000,
    warns: ["awaits them", (gzip) => once(gzip.end(), "end")],
  },
  winston: {
    acquire: () =>
      winston.createLogger({ transports: new winston.transports.File({ filename: `${dir}/log` }) }),
    use: (logger) => Array.from({ length: 1000 }, () => logger.info("line")),
    gone: () =>
      fs.existsSync(`${dir}/log`) && fs.readFileSync(`${dir}/log`, "utf8").split("\n").length % 1000 === 1 &&
      size("log") > 0,
    warns: ["awaits them", (logger) => Promise.all([once(logger.transports[0], "finish"), logger.end()])],
  },
  "OpenTelemetry provider": {
    flushes: true,
    acquire() {
      const send = (spans: unknown[], done: any) => (exported.push(...spans), done({ code: 0 }));
      const processor = new BatchSpanProcessor({ export: send, shutdown: () => Promise.resolve() });
      return new BasicTracerProvider({ spanProcessors: [processor] });
    },
    use: (provider) => provider.getTracer("test").startSpan("last").end(),
    gone: () => exported.length === 1,
  },
  chokidar: { acquire: () => chokidar.watch(dir), gone: (watcher) => watcher.closed },
  croner: {
    acquire: () => new Cron("0 0 * * *", () => {}),
    gone: (job) => job.isStopped(),
    warns: ["self.stop()", (job) => job.stop()],
  },
  "node:child_process": { acquire: () => spawn("sleep", ["60"]), gone: (child) => child.signalCode !== null },
  "node:worker_threads": {
    acquire() {
      const thread = new Thread("setInterval(() => {}, 1000)", { eval: true });
      return thread.on("exit", () => Object.assign(thread, { exited: true }));
    },
    gone: (thread) => thread.exited,
  },
};

function isBound(socket: dgram.Socket) {
  try {
    return Boolean(socket.address());
  } catch {
    return false;
  }
}

async function fastify() {
  const server = Fastify();
  await server.listen({ host, port });
  return server;
}

const Key = Context.Service<any>("Client");
const manual = await Deno.readTextFile(new URL("../../../docs/releasing.md", import.meta.url));
const UNSANITIZED = { sanitizeOps: false, sanitizeResources: false }; // The servers outlast each test.

for (const [name, { acquire, use, gone, flushes, warns }] of Object.entries(CLIENTS)) {
  Deno.test(`${name} is ${warns ? "named in a warning" : "released"}`, UNSANITIZED, async () => {
    async function live(release?: (self: any) => unknown) {
      const app = await App.start([Bean.make(Key, { acquire, release })], { releaseTimeout: "10 seconds" });
      const self = app.get(Key);
      await use?.(self);
      await app.close();
      return { self, warnings: app.report().warnings.map(({ message }) => message) };
    }
    async function assertGone(self: unknown) {
      for (let tries = 0; tries < 500 && !gone(self); tries++) await sleep(10);
      assert(gone(self), `${name} is still there, or has lost something`);
    }
    const { self, warnings } = await live();
    assert(!flushes || gone(self), `${name} had more to write when the app was closed`);
    assert.match(
      manual,
      new RegExp(`^\\| ${warns ? "Warned of" : "Released"} .*\`${name.split(/[ ,]/)[0]}\``, "m"),
    );
    assert.deepEqual(warnings.map((message) => message.includes(warns?.[0] ?? "")), warns ? [true] : []);
    if (warns && warnings[0].includes("is never called")) await warns[1](self);
    await assertGone(self);
    if (!warns) return;
    const cured = await live(warns[1]);
    assert.deepEqual(cured.warnings, []);
    await assertGone(cured.self);
  });
}

// Its socket closes a moment after `disconnect()` returns.
testLifecycle("ioredis", [
  Bean.make(Key, {
    acquire: () => new Redis(cache.url),
    init: (redis) => redis.ping(),
    release: (redis) => redis.disconnect(),
  }),
]);

Deno.test("the servers are still up, and are stopped", UNSANITIZED, async () => {
  await using _database = database;
  await using _cache = cache;
  for (const { server } of [web, broker, smtp, mysqlMock]) server.close();
  await Deno.remove(dir, { recursive: true });
  assert(noRedis() && noPostgres());
});
