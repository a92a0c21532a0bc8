// The real drivers are in tests/long/clients.

import { DatabaseSync } from "node:sqlite";
import { assert, assertEquals, assertMatch, assertRejects, assertThrows } from "@std/assert";
import { App, Bean, ClosedError, CloseError, StartError } from "@beanpole/core";
import { serve } from "@beanpole/core/http";
import { timed } from "../support/app.ts";
import { gate, hang, isPending, key, type Loose, throws, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";
import { inTransaction } from "../support/sqlite.ts";

/** A driver that writes down what reaches it. */
function driver(commit: () => unknown = idle) {
  const log: string[] = [];
  class Client {
    #log = log;
    tables = { users: { find: () => log.push("find") } };
    query(text: string) {
      return this.#log.push(text) && this;
    }
  }
  const tx = Bean.transaction("tx", {
    async run(_, work, { defer }) {
      defer(() => log.push("deferred"));
      try {
        const done = await work(new Client());
        await commit();
        log.push("COMMIT");
        return done;
      } catch (error) {
        await idle();
        log.push("ROLLBACK");
        throw error;
      }
    },
  });
  return { log, tx };
}

const running = (run: (work: Loose) => unknown) =>
  Bean.transaction("tx", { run: (_, work): Loose => run(work) });
const use = (app: Loose, work: (tx: Loose) => unknown = () => {}) =>
  app.withScope(async (scope: Loose) => work(await scope.resolve(key("tx"))));

Deno.test("a scope that succeeds commits before its caller hears, and any other rolls back with no error", async () => {
  const { log, tx } = driver();
  await using app = await App.start([tx]);
  await use(app, (tx) => void tx.query("a"));
  assertEquals(log.splice(0), ["a", "COMMIT", "deferred"]);
  await assertRejects(() => use(app, throws(new RangeError("mine"))), RangeError);
  {
    await using scope = app.scope();
    await scope.resolve(tx);
  }
  await app.scope().resolve(tx);
  await app.close();
  assertEquals(log, [1, 2, 3].flatMap(() => ["ROLLBACK", "deferred"]));
});

Deno.test("the failure of run is the commit's, and one in a rollback is an error of the close", async () => {
  await using app = await App.start([driver(throws(new RangeError("at COMMIT"))).tx]);
  await assertRejects(() => use(app), RangeError, "at COMMIT");
  await using other = await App.start([running((work) => work({}).catch(throws(new Error("at ROLLBACK"))))]);
  await assertRejects(() => use(other, throws("mine")), CloseError, "at ROLLBACK");
});

Deno.test("from the moment that its commit or rollback begins, nothing reaches the driver", async () => {
  for (const fails of [false, true]) {
    const committing = gate();
    const { log, tx } = driver(committing.wait);
    await using app = await App.start([tx]);
    let calls: (() => unknown)[] = [];
    const ended = use(app, (tx) => {
      const { query } = tx;
      const chained = query("a");
      calls = [() => tx.query("b"), () => query("b"), () => chained.query("b"), () => tx.tables.users.find()];
      if (fails) throw new Error("mine");
    }).catch(() => {});
    await (fails ? ended : committing.reached);
    for (const call of calls) assertEquals(assertThrows(call, ClosedError, `Cannot use "tx"`).bean, "tx");
    committing.open();
    await ended;
    assertEquals(log, ["a", fails ? "ROLLBACK" : "COMMIT", "deferred"]);
  }
});

Deno.test("a function, a frozen object and an async method are sealed too", async () => {
  const values = {
    tag: Object.assign(() => 1, { query: () => 1 }),
    frozen: Object.freeze({ query: async () => await 1 }),
  };
  for (const [kind, value] of Object.entries(values)) {
    await using app = await App.start([running((work) => work(value))]);
    const tx = await use(app, async (tx) => (assertEquals(await tx.query(), 1), tx));
    if (kind === "tag") assertThrows(tx, ClosedError);
    else await assertRejects(tx.query, ClosedError);
  }
});

Deno.test("a run that ends before it calls work fails the build", async () => {
  const cases = {
    "no connection": () => Promise.reject(new Error("no connection")),
    "before it called work": () => {},
  };
  for (const [message, run] of Object.entries(cases)) {
    await using app = await App.start([running(run)]);
    await assertRejects(() => use(app), StartError, message);
  }
});

Deno.test("a run that ends while the work goes on fails the scope, which commits nothing", async () => {
  for (const end of [() => {}, throws(new Error("while the work went on"))]) {
    const { t, start, told } = timed();
    const other = t.bean("Other", { lifetime: "scoped", commit: t.note("commit Other") });
    await using app = await start([running((work) => (work({ query() {} }), idle().then(end))), other]);
    const work = async (tx: Loose) => {
      await app.currentScope()!.resolve(key("Other"));
      await idle().then(idle);
      assertThrows(() => tx.query(), ClosedError);
    };
    await assertRejects(() => use(app, work), CloseError, "while the work went on");
    assertEquals([t.of("commit"), told()], [[], ["fork tx"]]);
  }
});

Deno.test("a second call of work rejects, and fails the commit even if run swallows that", async () => {
  let second: unknown;
  await using app = await App.start([
    running((work) => work({}).then(() => work({})).catch((e: unknown) => second = e)),
  ]);
  await assertRejects(() => use(app), Error, "cannot be run twice");
  assertMatch(String(second), /cannot be run twice/);
});

Deno.test("a commit that hangs is left behind at its deadline, once", async () => {
  const { clock, start } = timed();
  await using app = await start([driver(hang).tx]);
  await assertRejects(() => clock.through(use(app)), CloseError, `"tx" failed in commit: TimeoutError`);
  assertEquals(clock.now, 30_000);
});

Deno.test("wrong input is refused by name", () => {
  assertThrows(() => Bean.transaction("tx", {} as Loose), TypeError, `transaction "tx": "run" is required`);
  assertThrows(
    () => Bean.transaction("tx", { run() {}, commit() {} } as Loose),
    TypeError,
    `"commit" is not a field`,
  );
});

Deno.test("node:sqlite: a stream pins no transaction, and cannot write to one that has committed", async () => {
  const db = Bean.define("db", {
    acquire: () => new DatabaseSync(":memory:"),
    init: (db) => db.exec("CREATE TABLE t (n)"),
  });
  const tx = Bean.transaction("tx", {
    needs: { db },
    run: ({ db }, work) => inTransaction(db, work),
  });
  const rest = gate();
  const web = serve("web", {
    needs: { tx: Bean.provider(tx) },
    listen: { hostname: "127.0.0.1", port: 0 },
    async handler({ url }, { tx }) {
      const typed: DatabaseSync = await tx();
      typed.prepare("INSERT INTO t VALUES (?)").run(url.slice(-3));
      async function* body() {
        yield new Uint8Array(1);
        await rest.wait();
        await assertRejects(async () => (await tx()).exec("INSERT INTO t VALUES ('late')"), ClosedError);
      }
      return new Response(ReadableStream.from(body()), { status: Number(url.slice(-3)) });
    },
  });
  await using app = await App.start([db, tx, web]);
  const send = (status: number) => fetch(`http://127.0.0.1:${app.get(web).addr?.port}/${status}`);
  const reading = (await send(201)).text();
  await rest.reached;
  assert(await isPending(reading) && !app.get(db).isTransaction);
  rest.open();
  await reading;
  assertEquals(app.get(db).prepare("SELECT n FROM t").all().map(({ n }) => n), ["201"]);
  assertMatch(app.report().warnings[0].message, /after it had committed/);
});

Deno.test("a provider that is called from a scope which has ended rejects, and gives nothing of the scope around it", async () => {
  const t = new Trace();
  await using app = await App.start([
    t.bean("Tx", { lifetime: "scoped" }),
    t.bean("Repo", { lifetime: "transient", needs: ["Tx"] }),
    t.bean("Db"),
    t.bean("Api", { needs: ["Tx()", "Repo()", "Db()"] }),
    t.bean("Outer", { lifetime: "scoped", needs: ["Tx()"] }),
  ]);
  const api = app.get(key("Api"));
  await app.withScope(async (scope) => {
    const providers = [api.Tx, api.Repo, (await scope.resolve(key("Outer"))).Tx, api.Db];
    let late!: Promise<PromiseSettledResult<unknown>[]>;
    await app.withScope(() => {
      late = idle().then(() => Promise.allSettled(providers.map((provide) => provide())));
      throw new Error("inner");
    }).catch(() => {});
    assertEquals((await late).map((each) => "reason" in each && each.reason instanceof ClosedError), [
      true,
      true,
      true,
      false,
    ]);
  });
  assertEquals(t.of("acquire").includes("Tx"), false);
});

Deno.test("a bean that is asked for after its commit is warned of, by itself or behind another", async () => {
  for (const [asked, count] of [["Tx", 1], ["Repo", 1], ["Clock", 0]] as const) {
    const t = new Trace();
    await using app = await App.start([
      t.bean("Tx", { lifetime: "scoped", commit() {} }),
      t.bean("Clock", { lifetime: "scoped" }),
      t.bean("Repo", { lifetime: "scoped", needs: ["Tx", "Clock"] }),
      t.bean("Audit", {
        lifetime: "scoped",
        needs: [`${asked}()`],
        release: (_, deps) => deps[asked](),
      }),
    ]);
    await app.withScope((scope) => Promise.all([key("Repo"), key("Audit")].map(scope.resolve)));
    assertEquals(app.report().warnings.filter(({ bean }) => bean === "Tx").length, count);
  }
});

Deno.test("a parent's provider of a bean that the current scope's child shadows is warned of", async () => {
  for (const lifetime of ["scoped", "singleton"] as const) {
    const t = new Trace();
    await using app = await App.start([t.bean("Api", { needs: ["Conn()"] }), t.bean("Conn", { lifetime })]);
    const { Conn } = app.get(key("Api"));
    await (await app.child([t.bean("Other")])).withScope(Conn);
    assertEquals(app.report().warnings, []);
    await (await app.child([t.bean("Conn", { lifetime })])).withScope(Conn);
    assertMatch(app.report().warnings[0].message, /gave the parent's/);
  }
});
