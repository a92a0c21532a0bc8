// The recipe for BullMQ. The ledger: the jobs that BullMQ counts as completed are exactly the rows.

import { assertEquals, assertMatch } from "@std/assert";
import { redis } from "../../../examples/shop/dev/servers.ts";
import {
  client,
  database,
  edit,
  endsCleanly,
  env,
  failSomeCommits,
  holdInserts,
  items,
  launch,
  NODE,
  ON_DENO,
  RUNTIMES,
  stored,
  terminate,
  test,
  until,
} from "./project.ts";

const WORKER = "consumer.ts";

/** The options that the page gives to `queue.add`. */
const page = Deno.readTextFileSync(new URL("../../../docs/recipes/jobs.md", import.meta.url));
const ATTEMPTS = page.match(/`queue\.add\("order", order, (.*)\)`/)![1].replace(/(\w+):/g, `"$1":`);

async function startRedis() {
  const server = await redis();
  await server.start();
  env.REDIS_URL = server.url;
  return server;
}

const add = (options: string, added: string[]) => client("bullmq_client.mjs", "add", options, ...added);
const counts = async () => JSON.parse(await client("bullmq_client.mjs", "counts"));

/** The counts, once `total` jobs have ended for good. */
async function ledger(total: number) {
  await until(() => counts().then(({ completed, failed }) => completed + failed === total));
  const { completed, failed } = await counts();
  return { completed, failed, rows: stored().length };
}

/** Twenty jobs arrive while the database is down, and each fails at least once. */
async function throughOutage(runtime: string[], options: string) {
  await using _redis = await startRedis();
  await using worker = await launch(runtime, WORKER);
  await database.kill();
  await add(options, items(20)).then(() => worker.printed(/job 20, attempt 1:/)).finally(() =>
    database.start()
  );
  const result = await ledger(20);
  await terminate(worker);
  const log = await endsCleanly(worker);
  assertEquals(log.match(/^job \d+, attempt 1:/gm)?.length, 20);
  assertMatch(log, /ECONNREFUSED/);
  return result;
}

for (const [name, runtime] of RUNTIMES) {
  test(`BullMQ on ${name}: jobs that arrive during an outage of the database are logged, and stored later`, async () => {
    assertEquals(await throughOutage(runtime, ATTEMPTS), { completed: 20, failed: 0, rows: 20 });
    assertEquals(stored(), items(20));
  });
}

test("BullMQ, control: without attempts, those jobs fail for good", async () =>
  assertEquals(await throughOutage(NODE, "{}"), { completed: 0, failed: 20, rows: 0 }));

for (const isControl of [false, true]) {
  const title = isControl
    ? "control: a handler that resolves before the commit completes jobs that have no row"
    : "a job whose commit fails is tried again";
  test(`BullMQ: ${title}`, async () => {
    await using _redis = await startRedis();
    failSomeCommits();
    if (isControl) edit(WORKER, /(app\.withScope\([^]*?\}\));/, "Promise.resolve(void $1.catch(() => {}));");
    await add(ATTEMPTS, items(20));
    await using worker = await launch(ON_DENO, WORKER);
    await ledger(20);
    await terminate(worker); // the close waits for the control's scopes
    await endsCleanly(worker);
    assertEquals(await ledger(20), { completed: 20, failed: 0, rows: isControl ? 18 : 20 });
  });
}

test("BullMQ: SIGTERM lets the running job commit and complete, and leaves the next one waiting", async () => {
  await using _redis = await startRedis();
  await add(ATTEMPTS, ["first", "second"]);
  await using hold = await holdInserts();
  await using worker = await launch(NODE, WORKER);
  await hold.untilWaiting(1);
  await terminate(worker);
  hold.open();
  await endsCleanly(worker);
  const { completed, waiting } = await counts();
  assertEquals([stored(), completed, waiting], [["first"], 1, 1]);
});

test("BullMQ: SIGTERM closes the worker while Redis is down", async () => {
  await using server = await startRedis();
  await using worker = await launch(NODE, WORKER);
  await add(ATTEMPTS, ["first"]);
  await ledger(1);
  await server.kill();
  await worker.printed(/ECONNREFUSED/);
  await terminate(worker);
  await endsCleanly(worker);
});
