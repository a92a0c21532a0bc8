// What docs/effect.md says of timeouts, retries and races, on real SQLite transactions.

import { assertEquals, assertRejects } from "@std/assert";
import { DatabaseSync } from "node:sqlite";
import * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import { App, Bean, CloseError } from "@beanpole/core";
import { ManualClock } from "../support/clock.ts";
import { inTransaction } from "../support/sqlite.ts";

const TIMEOUT = "5 seconds";
const ON_TIMEOUT = { times: 2, while: Cause.isTimeoutError };

/** Each transaction has its own database, so two can be open at once. `afterCommit` delays the commit's answer. */
async function shop(afterCommit: (clock: ManualClock, count: number) => unknown = () => {}) {
  const clock = new ManualClock();
  const databases: DatabaseSync[] = [];
  const tx = Bean.transaction("tx", {
    async run(_, work) {
      const db = new DatabaseSync(":memory:");
      const count = databases.push(db);
      db.exec("CREATE TABLE orders (item)");
      const done = await inTransaction(db, work);
      await afterCommit(clock, count);
      return done;
    },
  });
  const app = await App.start([tx]);
  const insert = (item: string) =>
    Effect.map(tx, (db) => (db.prepare("INSERT INTO orders VALUES (?)").run(item), item));
  let tries = 0;
  return {
    insert,
    /** Writes a row at each try. The first two tries then hang. */
    slowTwice: Effect.suspend(() =>
      Effect.tap(insert(`try ${++tries}`), tries < 3 ? Effect.never : Effect.void)
    ),
    scoped: <A, E>(work: Effect.Effect<A, E, typeof tx.Identifier>) => app.scoped(work, { provides: [tx] }),
    run: <A, E>(effect: Effect.Effect<A, E>) =>
      clock.through(Effect.runPromise(Effect.provideContext(effect, clock.context))),
    stored: () =>
      databases.flatMap((db) => db.prepare("SELECT item FROM orders").all().map(({ item }) => item)),
    async [Symbol.asyncDispose]() {
      await app.close();
      for (const db of databases) db.close();
    },
  };
}

Deno.test("a timeout inside the scope and a retry outside store only the try that succeeded", async () => {
  await using s = await shop();
  const told = await s.run(Effect.retry(s.scoped(Effect.timeout(s.slowTwice, TIMEOUT)), ON_TIMEOUT));
  assertEquals([told, s.stored()], ["try 3", ["try 3"]]);
});

Deno.test("a retry inside the scope stores every try", async () => {
  await using s = await shop();
  const told = await s.run(s.scoped(Effect.retry(Effect.timeout(s.slowTwice, TIMEOUT), ON_TIMEOUT)));
  assertEquals([told, s.stored()], ["try 3", ["try 1", "try 2", "try 3"]]);
});

const firstCommitIsSlow = (clock: ManualClock, count: number) => count === 1 && clock.sleep(10_000);

Deno.test("a timeout inside the scope does not cover a slow commit, so the work is stored once", async () => {
  await using s = await shop(firstCommitIsSlow);
  await s.run(Effect.retry(s.scoped(Effect.timeout(s.insert("twine"), TIMEOUT)), ON_TIMEOUT));
  assertEquals(s.stored(), ["twine"]);
});

Deno.test("a timeout outside the scope can come during the commit, and a retry stores the work again", async () => {
  await using s = await shop(firstCommitIsSlow);
  await s.run(Effect.retry(Effect.timeout(s.scoped(s.insert("twine")), TIMEOUT), ON_TIMEOUT));
  assertEquals(s.stored(), ["twine", "twine"]);
});

Deno.test("a commit whose answer was lost is not retried, even if the driver calls that a timeout", async () => {
  await using s = await shop(() => Promise.reject(new Cause.TimeoutError()));
  const order = Effect.retry(s.scoped(Effect.timeout(s.insert("twine"), TIMEOUT)), ON_TIMEOUT);
  await assertRejects(() => s.run(order), CloseError);
  assertEquals(s.stored(), ["twine"]);
});

Deno.test("a race inside one scope stores both sides", async () => {
  await using s = await shop();
  const side = (item: string, millis: number) => Effect.tap(s.insert(item), Effect.sleep(millis));
  const told = await s.run(s.scoped(Effect.race(side("loser", 2000), side("winner", 1000))));
  assertEquals([told, s.stored()], ["winner", ["loser", "winner"]]);
});

Deno.test("a race of two scopes stores the loser if its commit has begun", async () => {
  await using s = await shop(firstCommitIsSlow);
  const told = await s.run(Effect.race(s.scoped(s.insert("loser")), s.scoped(s.insert("winner"))));
  assertEquals([told, s.stored()], ["winner", ["loser", "winner"]]);
});

Deno.test("a race of reads, and then a write, stores only the winner", async () => {
  await using s = await shop();
  const quote = (item: string, millis: number) => Effect.as(Effect.sleep(millis), item);
  const best = Effect.race(quote("loser", 2000), quote("winner", 1000));
  const told = await s.run(Effect.flatMap(best, (item) => s.scoped(s.insert(item))));
  assertEquals([told, s.stored()], ["winner", ["winner"]]);
});
