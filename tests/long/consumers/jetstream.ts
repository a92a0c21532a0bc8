// The recipe for NATS JetStream. The ledger: when the broker has no message left to deliver, each message that it
// confirmed to the publisher has a row. A message that was lost, or acknowledged without its row, has none.

import { assert, assertEquals, assertMatch } from "@std/assert";
import { nats, startBroker, unacknowledged } from "./broker.ts";
import {
  begin,
  database,
  edit,
  endsCleanly,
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

const WORKER = "probed_worker.ts";
const CONCURRENCY = 8;

async function withoutRows(confirmed: string[]): Promise<string[]> {
  await until(async () => await unacknowledged() === 0);
  const rows = new Set(stored());
  return confirmed.filter((item) => !rows.has(item));
}

function makesProgress(): Promise<void> {
  const before = stored().length;
  return until(() => stored().length >= before + 100);
}

for (const [name, runtime] of RUNTIMES) {
  test(`JetStream on ${name}: no message is lost to failed commits, crashes of both servers, or SIGTERM`, async () => {
    await using broker = await startBroker(3);
    failSomeCommits();
    await using first = await launch(runtime, WORKER);
    await using publisher = begin(NODE, "nats_client.mjs", "load");
    await makesProgress();

    // The handlers that are waiting when the broker dies commit with nobody to acknowledge to.
    await using beforeBrokerDies = await holdInserts();
    await beforeBrokerDies.untilWaiting(CONCURRENCY);
    await broker.kill();
    beforeBrokerDies.open();
    await broker.start();
    await makesProgress();

    await using beforeDatabaseDies = await holdInserts();
    await beforeDatabaseDies.untilWaiting(CONCURRENCY);
    await database.kill();
    await first.printed(/ECONNREFUSED/).finally(() => database.start());
    await makesProgress();

    await terminate(first);
    assertMatch(await endsCleanly(first), /"consumer".*\(a handler\)[^]*commit refused/);
    await using second = await launch(runtime, WORKER);
    await makesProgress();

    publisher.kill("SIGTERM");
    const confirmed = (await publisher.done).stdout.trim().split("\n");
    assert(confirmed.length > 100);
    assertEquals(await withoutRows(confirmed), []);
    await terminate(second);
    await endsCleanly(second);
    const rows = stored();
    console.log(`${confirmed.length} messages, ${rows.length - new Set(rows).size} of them stored again`);
  });
}

for (const isControl of [false, true]) {
  const title = isControl
    ? "control: a handler that acknowledges before the commit loses the message"
    : "a failed commit asks for a redelivery, long before ack_wait";
  test(`JetStream: ${title}`, async () => {
    await using _broker = await startBroker();
    failSomeCommits();
    if (isControl) {
      edit("jetstream.ts", "item: message.string() })", "$&.then(() => message.ack())");
    }
    await nats("publish", ...items(30));
    await using _worker = await launch(ON_DENO, WORKER);
    await until(() => stored().length >= 27);
    assertEquals((await withoutRows(items(30))).length, isControl ? 3 : 0);
  });
}

test("JetStream: SIGTERM lets the running handlers commit and acknowledge, and starts no others", async () => {
  await using _broker = await startBroker();
  await nats("publish", ...items(30));
  await using hold = await holdInserts();
  await using worker = await launch(ON_DENO, WORKER);
  await hold.untilWaiting(CONCURRENCY);
  await terminate(worker);
  hold.open();
  await endsCleanly(worker);
  assertEquals([stored(), await unacknowledged()], [items(30).slice(0, CONCURRENCY), 30 - CONCURRENCY]);
});

test("JetStream: a message that is published during the drain stays with the broker", async () => {
  await using _broker = await startBroker();
  await nats("publish", "early");
  await using hold = await holdInserts();
  await using worker = await launch(ON_DENO, WORKER);
  await hold.untilWaiting(1);
  await terminate(worker);
  await nats("publish", "late");
  hold.open();
  await endsCleanly(worker);
  assertEquals([stored(), await unacknowledged()], [["early"], 1]);
});

test("JetStream: SIGTERM closes the worker while the broker is down", async () => {
  await using broker = await startBroker();
  await using worker = await launch(ON_DENO, WORKER);
  await broker.kill();
  await terminate(worker);
  await endsCleanly(worker);
});

test("JetStream: when the reconnects are used up, the log says so and the bean connects again", async () => {
  await using broker = await startBroker();
  edit("jetstream.ts", "connect({", "connect({ reconnectTimeWait: 10,"); // ten reconnects take 20 s by default
  await using worker = await launch(ON_DENO, WORKER);
  await broker.kill();
  await worker.printed(/the source has ended.*trying again[^]*refused.*trying again/);
  await broker.start();
  await nats("publish", "later");
  assertEquals(await withoutRows(["later"]), []);
  await terminate(worker);
  await endsCleanly(worker);
});

test("JetStream: a durable consumer that is deleted does not leave the worker silent", async () => {
  await using _broker = await startBroker();
  await using worker = await launch(ON_DENO, WORKER);
  await nats("deleteConsumer");
  await worker.printed(/consumer (deleted|not found).*trying again/i);
});

test("JetStream: the boot fails if the broker is down", async () => {
  await using worker = begin(ON_DENO, WORKER);
  const { code, stderr } = await worker.done;
  assertEquals(code, 1);
  assertMatch(stderr, /"consumer".*refused/);
});

test("JetStream: the report names a stuck message, whose timeout rolls it back for a redelivery", async () => {
  await using _broker = await startBroker();
  // The first delivery hangs after its insert, and times out at SIGUSR2.
  const signalled = `const timeout = new AbortController();
    process.on("SIGUSR2", () => timeout.abort(new Error("timed out")));`;
  edit("jetstream.ts", "export const consumer", `${signalled}\n$&`);
  edit("jetstream.ts", "AbortSignal.timeout(10_000)", "message.redelivered ? undefined : timeout.signal");
  edit(
    "jetstream.ts",
    "item: message.string() })",
    `$&.then(() => message.redelivered || new Promise(() => console.log("stuck in", app.report().scopes)))`,
  );
  await nats("publish", "twine");
  await using worker = await launch(ON_DENO, WORKER);
  await worker.printed(/stuck in[^]*"order 1"/);
  worker.kill("SIGUSR2");
  await worker.printed(/\(a handler\).*timed out/);
  assertEquals([await withoutRows(["twine"]), stored()], [[], ["twine"]]);
});
