// Two copies of an Express and Fastify 4 app behind HAProxy, restarted in turn under load.

import assert from "node:assert/strict";
import http from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { createGunzip } from "node:zlib";
import { io } from "socket.io-client";
import { freePorts, postgres } from "../../../../examples/shop/dev/servers.ts";
import { deno, project, tempDir } from "../../../support/process.ts";
import { psql } from "../../../support/psql.ts";
import { send } from "../load.ts";
import { patience } from "../patience.ts";
import { pipeline } from "../pipeline.ts";
import { haproxy } from "../proxy.ts";

const until = patience(200_000);

await using cleanup = new AsyncDisposableStack();
const database = cleanup.use(await postgres());
await database.start();
const sql = (query: string) => psql(database.url, query);
sql("CREATE TABLE receipts (reference text)");
sql(
  "CREATE TABLE orders (reference text, size int); CREATE TABLE session (sid text PRIMARY KEY, sess json, expire timestamp)",
);

const [front, stats, ...ports] = freePorts(4);
const here = "tests/long/chaos/express";
const launch = (port: number) =>
  cleanup.use(deno(["run", "-A", "--config", `${here}/deno.json`, project(`${here}/app.mjs`)], {
    DATABASE_URL: database.url,
    PORT: String(port),
  }));
const apps = ports.map(launch);
const proxy = cleanup.use(await haproxy(cleanup.use(await tempDir()).dir, front, stats, ports));
await until("two ready apps", async () => await proxy.healthy() === 2);

const agent = new http.Agent({ keepAlive: true });
const part = (name: string, value: string) =>
  `--b\r\ncontent-disposition: form-data; name=${name}\r\n\r\n${value}\r\n`;

function order(reference: string, refuse: boolean, cookie: string) {
  const headers = { cookie, "accept-encoding": "gzip", "content-type": "multipart/form-data; boundary=b" };
  const fields = part(`"reference"`, reference) + part(`"refuse"`, refuse ? "yes" : "");
  return new Promise<http.IncomingMessage>((resolve, reject) => {
    let sockets = 0;
    http.request({ agent, host: "127.0.0.1", port: front, path: "/orders", method: "POST", headers }, resolve)
      // Deno sends a request again if a reused connection drops it.
      .on("socket", () => ++sockets > 1 && reject(new Error("dropped"))).on("error", reject)
      .end(`${fields}${part(`"file"; filename="f"`, "x".repeat(20_000))}--b--\r\n`);
  });
}

const acknowledged: string[] = [];
const failures: unknown[] = [];
let [requests, running] = [0, true];
const clients = Array.from({ length: 8 }, async () => {
  for (let orders = 1, cookie = ""; running; orders++) {
    const [reference, refuse] = [`r${requests++}`, orders % 4 === 0];
    await order(reference, refuse, cookie).then(async (response) => {
      const body = JSON.parse(await text(response.pipe(createGunzip())));
      assert.deepEqual([response.statusCode, body], [refuse ? 402 : 201, { reference, orders }]);
      cookie = response.headers["set-cookie"]?.[0].split(";")[0] ?? cookie;
      if (!refuse) acknowledged.push(reference);
    }).catch((error) => failures.push(error));
  }
});

const fastify = { sent: 0, acknowledged: [] as string[], pipelined: 0, unanswered: 0 };

/** One order in four is written and then refused. */
function fastifyOrder() {
  const [reference, status] = [`f${fastify.sent}`, ++fastify.sent % 4 === 0 ? 402 : 201];
  return { reference, status, path: `/fastify/${status}/${reference}` };
}

clients.push(...Array.from({ length: 2 }, async () => {
  while (running) {
    const { reference, status, path } = fastifyOrder();
    const answer = await send(agent, front, path, "", {});
    if (answer.status !== status) failures.push(answer);
    if (answer.status === 201) fastify.acknowledged.push(reference);
  }
}));

// HAProxy sends a connection's requests one at a time, so pipelined orders go straight to each copy. A copy that is
// stopping may leave some of them unanswered, and those must not be stored.
clients.push(...ports.map(async (port) => {
  while (running) {
    const orders = Array.from({ length: 3 }, fastifyOrder);
    const statuses = await pipeline(port, orders.map(({ path }) => path));
    if (statuses === undefined) {
      await sleep(50);
      continue;
    }
    fastify.pipelined += orders.length;
    for (const [index, { reference, status }] of orders.entries()) {
      if (statuses[index] === 201) fastify.acknowledged.push(reference);
      if (statuses[index] === undefined || statuses[index] === 503) fastify.unanswered++;
      else if (statuses[index] !== status) failures.push({ reference, status: statuses[index] });
    }
  }
}));

/** Polling needs every request to reach one copy, so these go around the balancer. */
const sockets = ports.flatMap((port) =>
  ["polling", "websocket"].map((transport) =>
    io(`http://127.0.0.1:${port}`, {
      transports: [transport],
      forceNew: true,
      reconnectionDelay: 100,
      reconnectionDelayMax: 200,
    })
  )
);
async function allWell() {
  await until(
    "every app and socket",
    async () => await proxy.healthy() === 2 && sockets.every(({ connected }) => connected),
  );
  await Promise.all(sockets.map((socket) => socket.timeout(10_000).emitWithAck("echo")));
  const from = requests;
  await until("more load", () => requests >= from + 500);
}
async function stop(app: typeof apps[number]) {
  app.kill("SIGTERM");
  const { code, stderr } = await app.done;
  assert(code === 0 && !/fail|warning/.test(stderr), stderr.slice(-3000));
}

for (const index of [0, 1, 0, 1]) {
  await allWell();
  await stop(apps[index]);
  apps[index] = launch(ports[index]);
}
await allWell();
running = false;
await Promise.all(clients);
agent.destroy();
await Promise.all(apps.map(stop));
for (const socket of sockets) socket.close();

assert.deepEqual(failures.slice(0, 3), []);
assert.deepEqual(sql("SELECT reference FROM orders WHERE size = 20000").sort(), acknowledged.sort());
assert.deepEqual(sql("SELECT reference FROM orders WHERE size = 0").sort(), fastify.acknowledged.sort());
assert.deepEqual(sql("SELECT reference FROM receipts").sort(), sql("SELECT reference FROM orders").sort());
assert(fastify.pipelined - fastify.unanswered > 100, "few pipelined orders were answered");
console.log(
  `Fastify 4: just the ${fastify.acknowledged.length} acknowledged orders are stored, each with its receipt. ` +
    `Of ${fastify.pipelined} pipelined orders, a stop turned ${fastify.unanswered} away.`,
);
console.log(
  `Express: none of ${requests} uploads failed through four restarts, and just the ${acknowledged.length} acknowledged are stored.`,
);
