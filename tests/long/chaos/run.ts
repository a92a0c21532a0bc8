// `deno task chaos`: three shops behind HAProxy under load, through rolling restarts and the loss of each server.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { freePorts, installed, postgres, redis } from "../../../examples/shop/dev/servers.ts";
import { deno, project, tempDir } from "../../support/process.ts";
import { psql } from "../../support/psql.ts";
import { Load, send } from "./load.ts";
import { patience } from "./patience.ts";
import { haproxy } from "./proxy.ts";
import { TIMEOUT, transfer } from "./transfers.ts";

const [LEAST, CLIENTS] = [20_000, 16];
const until = patience(300_000);

assert(installed("haproxy"), "Cannot find haproxy. Install it (apt install haproxy)");
await using cleanup = new AsyncDisposableStack();
const { dir } = cleanup.use(await tempDir());
const [database, cache] = [cleanup.use(await postgres()), cleanup.use(await redis())];
await Promise.all([database.start(), cache.start()]);

const lines = (command: string, ...args: string[]) =>
  execFileSync(command, args, { encoding: "utf8", maxBuffer: 1 << 26 }).split("\n").filter(Boolean);
const sql = (query: string) => psql(database.url, query);

function launch(port: number, program = "examples/shop/main.ts", more = {}) {
  const env = {
    DATABASE_URL: database.url,
    REDIS_URL: cache.url,
    PORT: String(port),
    PRE_STOP_DELAY_MS: "1500",
    ...more,
  };
  const shop = cleanup.use(deno(["run", "-A", "--config", "examples/shop/deno.json", project(program)], env));
  const state = { ...shop, port, exited: false };
  shop.done.then(() => state.exited = true);
  return state;
}

async function stop(shop: ReturnType<typeof launch>) {
  shop.kill("SIGTERM");
  const { code, stderr } = await shop.done;
  assert.equal(code, 0, stderr.slice(-3000));
}

const [front, stats, spare, ...ports] = freePorts(6);
const shops = ports.map((port) => launch(port));
const proxy = cleanup.use(await haproxy(dir, front, stats, ports));
const statuses = (path: string) =>
  Promise.all(ports.map(async (port) => (await send(false, port, path)).status));
const allReady = () =>
  until("three ready shops", async () => {
    for (const shop of shops) {
      if (shop.exited) assert.fail(`a shop exited:\n${(await shop.done).stderr.slice(-3000)}`);
    }
    return (await statuses("/readyz")).every((status) => status === 200) && await proxy.healthy() === 3;
  });
await allReady();

const signUp = async (_: unknown, index: number): Promise<string> =>
  JSON.parse((await send(false, front, "/users", "", { email: `client${index}@example.com` })).text).token;
const tokens = await Promise.all(Array.from({ length: CLIENTS }, signUp));
const load = cleanup.use(new Load(front, tokens));
const more = (count: number, from = load.requests) => until("more load", () => load.requests >= from + count);

const table: Record<string, { requests: number; failed: number; how: string }> = {};

/** Returns how many requests failed in it. */
async function stage(name: string, play: () => Promise<unknown>) {
  const from = load.requests;
  load.failures = {};
  await play();
  await allReady();
  await more(1000);
  const failed = Object.values(load.failures).reduce((sum, count) => sum + count, 0);
  table[name] = { requests: load.requests - from, failed, how: JSON.stringify(load.failures) };
  console.log(name, table[name]);
  return failed;
}

const failedInRestarts = await stage("rolling restarts", async () => {
  for (const [index, port] of ports.entries()) {
    await more(1000);
    await stop(shops[index]);
    shops[index] = launch(port);
    await allReady();
  }
  await until("the least load", () => load.requests >= LEAST);
});
assert.equal(failedInRestarts, 0);

const failedWithoutRedis = await stage("Redis killed", async () => {
  await cache.kill();
  await more(2000);
  await cache.start();
});
assert.equal(failedWithoutRedis, 0);

await stage("PostgreSQL killed", async () => {
  await database.kill();
  await until("no ready shop", async () => await proxy.healthy() === 0);
  assert.deepEqual([await statuses("/readyz"), await statuses("/livez")], [[503, 503, 503], [200, 200, 200]]);
  await database.start();
});
assert.equal(await stage("after both", async () => {}), 0);

const failedInKill = await stage("control: one shop killed with no drain", async () => {
  shops[0].kill("SIGKILL");
  await shops[0].done;
  shops[0] = launch(ports[0]);
});
assert(failedInKill > 0, "nothing could have been dropped");
await load[Symbol.asyncDispose]();

const stored = sql("SELECT reference FROM orders");
const distinct = new Set(stored);
assert.equal(distinct.size, stored.length, "an order is stored twice");
assert.deepEqual([...load.acknowledged.difference(distinct)], [], "acknowledged orders are lost");
assert.deepEqual([...load.refused.intersection(distinct)], [], "refused orders are stored");

sql("CREATE TABLE ledger (reference text, amount int)");
const bank = launch(spare, "tests/long/chaos/bank.ts", { REQUEST_TIMEOUT_MS: String(TIMEOUT) });
await bank.printed(/ready in/);
const told = await transfer(spare, 1400, 8);
await stop(bank);
const transferred = new Set(sql("SELECT reference FROM ledger"));
assert(
  [201, 504, "hung up"].every((answer) => told[answer]?.length > 0),
  "a kind of transfer never happened",
);
const halves = sql(
  "SELECT reference FROM ledger GROUP BY reference HAVING count(*) <> 2 OR sum(amount) <> 0",
);
assert.deepEqual(halves, [], "half of a transfer is stored");
assert(told[201].every((reference) => transferred.has(reference)), "an acknowledged transfer is lost");
assert(!told[504].some((reference) => transferred.has(reference)), "a transfer that timed out is stored");

// The same order, which fails at COMMIT, goes to a shop and to the control.
sql(`CREATE FUNCTION doom() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''doomed''; END';
  CREATE CONSTRAINT TRIGGER doom AFTER INSERT ON orders INITIALLY DEFERRED
  FOR EACH ROW WHEN (NEW.reference = 'doomed') EXECUTE FUNCTION doom()`);
const control = launch(spare, "tests/long/chaos/control.ts");
await control.printed(/ready in/);
const doomed = async (port: number) =>
  (await send(false, port, "/orders", tokens[0], { reference: "doomed", product: "twine", quantity: 1 }))
    .status;
assert.deepEqual([await doomed(front), await doomed(spare)], [500, 201]);
await Promise.all([control, ...shops].map(stop));
assert.deepEqual(sql("SELECT id FROM orders WHERE reference = 'doomed'"), []);

// A server takes a client off its list a moment after the socket closes. Redis lists the client that asks.
await until(
  "the last connection to end",
  () =>
    sql("SELECT pid FROM pg_stat_activity WHERE application_name = 'shop'").length === 0 &&
    lines("redis-cli", "-u", cache.url, "client", "list").length === 1,
);

console.table(table);
console.log(
  `All ${load.acknowledged.size} acknowledged orders are stored once, and none of ${load.refused.size} refused.`,
);
console.log(
  "An order that failed at COMMIT got a 500. The control, which commits in release, acknowledged and lost it.",
);
const counts = Object.entries(told).map(([answer, { length }]) => `${length} ${answer}`);
console.log(`No half of a transfer is stored, of these: ${counts.join(", ")}.`);
console.log("Neither server has a connection left.");
