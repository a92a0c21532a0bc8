// The seal of Bean.transaction. The real drivers are in tests/long/clients.

import { EventEmitter } from "node:events";
import { PassThrough } from "node:stream";
import { assert, assertEquals, assertMatch, assertRejects, assertThrows } from "@std/assert";
import { App, Bean, ClosedError } from "@beanpole/core";
import { serve } from "@beanpole/core/http";
import { gate, hang, isPending, type Loose } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

/** An app whose transaction has the value that `make` gives. The log has all that reaches the driver. */
async function start(make: (log: string[]) => unknown) {
  const log: string[] = [];
  const tx = Bean.transaction("tx", {
    async run(_, work) {
      try {
        const done = await work(make(log));
        log.push("COMMIT");
        return done;
      } catch (error) {
        log.push("ROLLBACK");
        throw error;
      }
    },
  });
  const app = await App.start([tx]);
  const use = (work: (tx: Loose) => unknown): Promise<Loose> =>
    app.withScope(async (scope) => await work(await scope.resolve(tx)));
  return { log, app, use, [Symbol.asyncDispose]: () => app.close() };
}

class Client {
  constructor(readonly log: string[], readonly roundTrip: () => unknown = idle) {}

  query(text: string) {
    this.log.push(text);
  }

  rollback() {
    this.log.push("rollback()");
  }

  async savepoint(work: (savepoint: Client) => unknown) {
    await this.roundTrip();
    const savepoint = new Client(this.log);
    try {
      const result = await work.call(savepoint, savepoint);
      this.log.push("RELEASE");
      return result;
    } catch (error) {
      await this.roundTrip();
      this.log.push("ROLLBACK TO");
      throw error;
    }
  }
}

const client = (log: string[]) => new Client(log);

Deno.test("a callback's arguments and its this are sealed with the value", async () => {
  await using t = await start(client);
  const kept: Client[] = [];
  const result = await t.use((tx) =>
    tx.savepoint(function (this: Client, savepoint: Client) {
      kept.push(this, savepoint);
      return savepoint.savepoint((inner) => (kept.push(inner), inner.query("a"), Promise.resolve(7)));
    })
  );
  for (const each of kept) assertThrows(() => each.query("late"), ClosedError);
  assertEquals([result, kept.length, t.log], [7, 3, ["a", "RELEASE", "RELEASE", "COMMIT"]]);
});

Deno.test("a scope that fails in a savepoint waits for the driver to undo it, and not for the callback", async () => {
  await using t = await start(client);
  const inside = gate();
  let call!: Promise<unknown>;
  const failing = t.use(async (tx) => {
    call = tx.savepoint((outer: Client) => outer.savepoint(inside.wait));
    await inside.reached;
    throw new RangeError("timed out");
  });
  await assertRejects(() => failing, RangeError);
  await assertRejects(() => call, ClosedError);
  inside.open();
  await idle();
  assertEquals(t.log, ["ROLLBACK TO", "ROLLBACK TO", "ROLLBACK"]);
});

Deno.test("a callback is not started once the scope has failed", async () => {
  const opening = gate();
  await using t = await start((log) => new Client(log, opening.wait));
  const failing = t.use((tx) => {
    tx.savepoint(() => (t.log.push("started"), hang()));
    throw new RangeError("timed out");
  });
  assert(await isPending(failing));
  opening.open();
  await assertRejects(() => failing, RangeError);
  assertEquals(t.log, ["ROLLBACK TO", "ROLLBACK"]);
});

Deno.test("a commit fails if a call with a callback was not awaited", async () => {
  await using t = await start(client);
  await assertRejects(
    () => t.use((tx) => void tx.savepoint(hang)),
    Error,
    `Cannot commit "tx": a call of savepoint(…) with a callback was not awaited`,
  );
  assertEquals(t.log, ["ROLLBACK TO", "ROLLBACK"]);
});

Deno.test("a query builder that is given a callback is not run, and does not hold up the commit", async () => {
  await using t = await start((log) => {
    class Lazy extends Promise<never> {
      override then(): never {
        throw log.push("run");
      }
    }
    return { where: () => ({ then: () => log.push("run") }), each: () => new Lazy(() => {}) };
  });
  await t.use((tx) => void [tx.where(() => {}), tx.each(() => {})]);
  assertEquals(t.log, ["COMMIT"]);
});

Deno.test("rows, results, classes and a callback's length pass through the seal unchanged", async () => {
  class User {}
  function Compiled() {}
  const [row, result] = [{ tags: ["a"], at: new Date(), bytes: new Uint8Array(1) }, new User()];
  await using t = await start(() => ({
    map: (each: Loose) => Promise.resolve().then(() => each(row)),
    query: (done: Loose) => void setTimeout(() => done(null, result)),
    knows: (entity: unknown) => entity === User || entity === Compiled,
    arity: (callback: () => void) => callback.length,
  }));
  await t.use(async (tx) => {
    assert(await tx.map((given: unknown) => given === row));
    assert(
      await new Promise((resolve) => tx.query((_: unknown, given: unknown) => resolve(given))) === result,
    );
    assertEquals([tx.knows(User), tx.knows(Compiled), tx.arity((_a: 1, _b: 2) => {})], [true, true, 2]);
  });
});

Deno.test("the value's own rollback makes the scope rollback-only, and a savepoint's does not", async () => {
  await using t = await start(client);
  const result = await t.use((tx) => {
    tx.rollback();
    assertThrows(() => tx.query("outside any transaction"), ClosedError);
    return 7;
  });
  assertEquals([result, t.log.splice(0)], [7, ["rollback()", "ROLLBACK"]]);
  await t.use((tx) => tx.savepoint((savepoint: Client) => savepoint.rollback()));
  assertEquals(t.log, ["rollback()", "RELEASE", "COMMIT"]);
});

Deno.test("the value's own rollback is warned of only if the scope reports a success that it did not ask for", async () => {
  const warningsOf = async (work: (tx: Loose, scope: Loose) => unknown) => {
    await using t = await start(client);
    await t.use((tx) => work(tx, t.app.currentScope())).catch(() => {});
    return t.app.report().warnings.map(({ bean, message }) => `${bean}: ${message}`).join();
  };
  assertMatch(await warningsOf((tx) => tx.rollback()), /^tx: its own rollback.*setRollbackOnly\(\)/);
  assertEquals(await warningsOf((tx, scope) => (scope.setRollbackOnly(), tx.rollback())), "");
  assertEquals(await warningsOf((tx, scope) => (tx.rollback(), scope.setRollbackOnly())), "");
  assertEquals(await warningsOf((tx) => (tx.rollback(), Promise.reject(new Error("mine")))), "");
  assertEquals(await warningsOf((tx) => tx.savepoint((savepoint: Client) => savepoint.rollback())), "");
});

Deno.test("a request that calls the value's own rollback is warned of only if it answers with success", async () => {
  for (const [status, warnings] of [[201, 1], [409, 0], [500, 0]]) {
    const tx = Bean.transaction("tx", { run: async (_, work) => await work(new Client([])) });
    const web = serve("web", {
      needs: { tx: Bean.provider(tx) },
      hostname: "127.0.0.1",
      port: 0,
      handler: async (_, { tx }) => ((await tx()).rollback(), new Response(null, { status })),
    });
    const app = await App.start([tx, web], { onEvent() {} });
    await (await fetch(`http://127.0.0.1:${app.get(web).addr!.port}`)).text();
    await app.close();
    assertEquals(app.report().warnings.length, warnings, String(status));
  }
});

Deno.test("a listener can be removed before or after the end, and cannot be added after it", async () => {
  const subscribers = new Set<unknown>();
  const emitter = Object.assign(new EventEmitter(), {
    subscribe: (listener: unknown) => void subscribers.add(listener),
    unsubscribe: (listener: unknown) => subscribers.delete(listener),
  });
  await using t = await start(() => emitter);
  const hear = () => {};
  const tx = await t.use((tx) => {
    tx.subscribe(hear);
    assert(tx.unsubscribe(hear));
    return tx.on("a", hear).once("b", hear).on("c", hang);
  });
  tx.off("a", hear).removeListener("b", hear).removeAllListeners("c");
  assertThrows(() => tx.on("a", hear), ClosedError);
  assertEquals(emitter.eventNames(), []);
});

Deno.test("a method's own methods, a read-only method and a bound method are sealed", async () => {
  await using t = await start((log) => {
    const query = (text: string) => log.push(text);
    const sql = Object.assign((text: string) => log.push(text), { unsafe: query });
    return Object.defineProperty(Object.assign((text: string) => log.push(text), { sql }), "locked", {
      value: query,
    });
  });
  const calls = await t.use((tx) => {
    const calls = [
      (text: string) => tx.sql.unsafe(text),
      tx.sql.unsafe,
      tx.locked,
      tx.bind(null),
      tx.sql.bind(tx),
    ];
    for (const call of calls) call("in time");
    return calls;
  });
  for (const call of calls) assertThrows(() => call("late"), ClosedError);
  assertEquals(t.log, [...calls.map(() => "in time"), "COMMIT"]);
});

Deno.test("the sealed value has the keys, the prototype and the constructors of the real one", async () => {
  class Model {}
  const real = Object.assign(new Client([]), { Model, spare: 1 });
  await using t = await start(() => real);
  await t.use((tx) => {
    assertEquals([tx instanceof Client, "query" in tx, new tx.Model() instanceof tx.Model], [
      true,
      true,
      true,
    ]);
    delete tx.spare;
    tx.added = 2;
    assertEquals(Object.keys({ ...tx }), ["log", "roundTrip", "Model", "added"]);
  });
  assertEquals(Object.keys(real), ["log", "roundTrip", "Model", "added"]);
});

Deno.test("a run that returns the promise of work itself is warned of", async () => {
  await using app = await App.start([Bean.transaction("tx", { run: (_, work) => work({}) })]);
  await app.withScope((scope) => scope.resolve(Bean.key<object>()("tx") as Loose));
  assertMatch(app.report().warnings[0].message, /did not wait.*BEGIN, await work/);
  await using t = await start(client);
  await t.use(() => {});
  assertEquals(t.app.report().warnings, []);
});

Deno.test("a row that holds a class's instance, and a stream, stay usable after the end", async () => {
  const [row, stream] = [{ link: new URL("http://localhost/") }, new PassThrough()];
  const driver = { each: (callback: (...values: unknown[]) => void) => callback(row, stream) };
  const tx = Bean.transaction("tx", { run: async (_, work) => await work(driver) });
  await using app = await App.start([tx]);
  let given: unknown[] = [];
  await app.withScope(async (scope) => (await scope.resolve(tx)).each((...values) => given = values));
  assertEquals([given[0] === row, given[1] === stream], [true, true]);
});
