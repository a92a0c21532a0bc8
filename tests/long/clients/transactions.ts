// Every misbehaviour, against the manual's own recipe for each driver, on a real database. The rule is the same for
// all: a scope is told of a commit exactly when its row is stored, no other row appears, and the connection comes back.
//   deno task clients                  To run some of the drivers, set DRIVERS="knex,knex on MariaDB"
// deno-lint-ignore-file no-explicit-any

import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { DatabaseSync } from "node:sqlite";
import { setTimeout as sleep } from "node:timers/promises";
import mysql from "mysql2/promise";
import postgres from "postgres";
import { Sequelize } from "sequelize";
import { App, Bean, ClosedError } from "@beanpole/core";
import * as servers from "../../../examples/shop/dev/servers.ts";
import { deno, tempDir } from "../../support/process.ts";
import { psql } from "../../support/psql.ts";
import { recipeBlocks } from "../../support/recipes.ts";
import { relay } from "../../support/relay.ts";
import { type Misbehaviour, MISBEHAVIOURS, type Stage } from "./support/misbehaviours.ts";
import { type Pair, PAIRS } from "./support/pairs.ts";
import { prismaClient } from "./support/prisma.ts";
import { mariaDb, pgBouncer } from "./support/servers.ts";

const cleanup = new AsyncDisposableStack();
Deno.test.afterAll(() => cleanup.disposeAsync());
const { dir } = cleanup.use(await tempDir());
const server = cleanup.use(await servers.postgres());
await server.start();
// The drivers run side by side, so that their timeouts pass together.
psql(server.url, "ALTER SYSTEM SET max_connections = 400");
psql(server.url, "ALTER SYSTEM SET fsync = off");
await server.kill();
await server.start();

const bouncer = cleanup.use(await pgBouncer(server.url));
const maria = cleanup.use(await mariaDb());
await prismaClient(dir, server.url);

const chosen = Deno.env.get("DRIVERS")?.split(",") ?? Object.keys(PAIRS);
/** The name of the pair's folder and of its database. */
const idOf = (pair: Pair) => `pair${Object.values(PAIRS).indexOf(pair)}`;

/** Writes the recipe and the files that it may import, with the pair's edits, and gives the recipe's path. */
function writeRecipe(pair: Pair): string {
  const names = [pair.file, "pg_pool.ts", "with_mysql.ts"];
  const files = recipeBlocks().filter(({ name }) => names.includes(name!));
  for (const [from, to] of pair.edits) {
    const fits = ({ code }: { code: string }) => code.replace(from, to) !== code;
    const file = names.map((name) => files.find((file) => file.name === name)!).find(fits);
    assert(file, `${pair.file} has no ${from}`);
    file.code = file.code.replace(from, to);
  }
  const folder = `${dir}/${idOf(pair)}`;
  Deno.mkdirSync(folder, { recursive: true });
  for (const { name, code } of files) {
    Deno.writeTextFileSync(`${folder}/${name}`, code.replace("./client/", "../client/"));
  }
  return `${folder}/${pair.file}`;
}

const modules = new Map<Pair, any>();
for (const name of chosen) modules.set(PAIRS[name], await import(writeRecipe(PAIRS[name])));

// With this, Sequelize finds the transaction by itself, but only inside its own callback.
const context = new AsyncLocalStorage<Map<string, unknown>>();
Sequelize.useCLS({
  run: (work: (store: unknown) => unknown) => context.run(new Map(), () => work(context.getStore())),
  bind: AsyncLocalStorage.bind,
  get: (name: string) => context.getStore()?.get(name),
  set: (name: string, value: unknown) => context.getStore()?.set(name, value),
});

/** An insert of "no such product" succeeds, and then fails the COMMIT. */
const SQLITE_SCHEMA = `
  CREATE TABLE products (name text PRIMARY KEY);
  CREATE TABLE orders (item text NOT NULL UNIQUE, product text
    GENERATED ALWAYS AS (CASE item WHEN 'no such product' THEN item END) STORED
    REFERENCES products DEFERRABLE INITIALLY DEFERRED)`;
const POSTGRES_SCHEMA =
  `SET client_min_messages = error; DROP TABLE IF EXISTS orders, products; ${SQLITE_SCHEMA}`;

/** A database of the driver's own with empty tables, as seen from another connection. */
async function emptyDatabase(driver: Pair) {
  const name = idOf(driver);
  if (driver.server === "MariaDB") return await emptyMariaDb(name);
  if (driver.isSqlite) {
    const file = await Deno.makeTempFile({ dir });
    const db = new DatabaseSync(file);
    db.exec(SQLITE_SCHEMA);
    return {
      file,
      url: server.url,
      items: () => db.prepare("SELECT item FROM orders").all().map(({ item }) => item),
      isIdle: () => (db.exec("BEGIN EXCLUSIVE; ROLLBACK"), true),
      [Symbol.asyncDispose]: () => Promise.resolve(db.close()),
    };
  }
  const url = server.url.replace(/postgres$/, name);
  const sql = postgres(url, { max: 1 });
  const others = () =>
    sql`FROM pg_stat_activity WHERE datname = ${name} AND pid <> pg_backend_pid()
    AND backend_type = 'client backend'`;
  // PgBouncer keeps its connections from one play to the next.
  await sql`SELECT pg_terminate_backend(pid) ${others()} AND state <> 'idle'`;
  await sql.unsafe(POSTGRES_SCHEMA);
  return {
    file: "",
    url: driver.server === "PgBouncer" ? bouncer.url.replace(/postgres$/, name) : url,
    items: async () => (await sql`SELECT item FROM orders`).map(({ item }) => item),
    isIdle: async () => (await sql`SELECT ${others()} AND state <> 'idle'`).length === 0,
    [Symbol.asyncDispose]: () => sql.end(),
  };
}
for (const pair of modules.keys()) {
  if (/^P/.test(pair.server)) psql(server.url, `CREATE DATABASE ${idOf(pair)}`);
}

async function emptyMariaDb(name: string) {
  const other = await mysql.createConnection({ uri: maria.url, multipleStatements: true });
  await other.query(`CREATE DATABASE IF NOT EXISTS ${name}; USE ${name};
    CREATE TABLE IF NOT EXISTS orders (item varchar(100) NOT NULL UNIQUE); DELETE FROM orders;
    CREATE TABLE IF NOT EXISTS locks (id int PRIMARY KEY, n int) SELECT seq AS id, 0 AS n FROM seq_1_to_100`);
  const rows = async (text: string) => (await other.query(text))[0] as any[];
  return {
    file: "",
    url: maria.url.replace(/test$/, name),
    other,
    items: async () => (await rows("SELECT item FROM orders")).map(({ item }) => item),
    // A transaction that has used a table holds a lock on it.
    isIdle: () => rows("LOCK TABLES orders WRITE NOWAIT; UNLOCK TABLES").then(() => true, () => false),
    [Symbol.asyncDispose]: () => other.end(),
  };
}

/** The recipes read the environment, so they start one at a time. */
let starting: Promise<unknown> = Promise.resolve();
function start(beans: any[], url: string, file: string): Promise<any> {
  return starting = starting.catch(() => {}).then(() => {
    Deno.env.set("DATABASE_URL", url);
    Deno.env.set("DATABASE_FILE", file);
    // mysql2 has no query timeout, so on MariaDB this deadline is what ends a silent COMMIT.
    return App.start(beans, { releaseTimeout: url.startsWith("mysql") ? "10 seconds" : undefined });
  });
}

async function play(driver: Pair, { run: misbehave, warning }: Misbehaviour) {
  const { db, tx, ...exported } = modules.get(driver);
  await using database = await emptyDatabase(driver);
  await using network = await relay(database.url);
  const afterwards = Bean.define("afterwards", {
    lifetime: "scoped",
    needs: { tx },
    acquire: (): ((committed: boolean) => unknown)[] => [],
    release: (tasks, _, { exit }) => tasks.forEach((task) => task(exit._tag === "Success")),
  });
  await using app = await start([db, tx, afterwards], network.url, database.file);
  const recipe = { ...exported, db: app.get(db) };
  const promised: string[] = [];

  const stage: Stage = {
    driver,
    recipe,
    network,
    insert: async (tx, item) => await driver.prepare(tx, item, recipe)(),
    raw: async (tx, text) => await driver.raw(tx, text, recipe),
    async deadlock(tx, meanwhile) {
      const { other } = database as Awaited<ReturnType<typeof emptyMariaDb>>;
      await stage.raw(tx, "UPDATE locks SET n = n + 1 WHERE id = 1");
      // The server ends the transaction that has changed fewer rows.
      await other.query("BEGIN; UPDATE locks SET n = n + 1 WHERE id > 1");
      let survivor!: Promise<unknown>;
      network.trap(/id = 2/, async () => {
        meanwhile?.();
        await sleep(0); // lets the driver queue what `meanwhile` has asked for
        survivor = other.query("UPDATE locks SET n = n + 1 WHERE id = 1; ROLLBACK");
        return "forward" as const;
      });
      await stage.raw(tx, "UPDATE locks SET n = n + 1 WHERE id = 2").finally(() => survivor);
    },
    savepoint: (tx, work) => Promise.resolve(driver.savepoint!(tx, work, recipe)),
    defer: async (scope, cleanup) => void (await scope.resolve(afterwards)).push(cleanup),
    async scope(item, work) {
      let ranAfterCommit = false;
      const resolved = await app.withScope(async (scope: any) => {
        (await scope.resolve(afterwards)).push((committed: boolean) => ranAfterCommit = committed);
        const value = await scope.resolve(tx);
        await stage.insert(value, item);
        await work?.(value, scope);
      }).then(() => true, (error: unknown) => {
        // These are mistakes of the test, and must not pass for the failure that it expects.
        if (error instanceof assert.AssertionError || error instanceof TypeError) throw error;
        return false;
      });
      assert(resolved || !ranAfterCommit, "the caller was told of a failure, and the beans of a commit");
      if (ranAfterCommit) promised.push(item);
      return ranAfterCommit ? "committed" : resolved ? "rolled back" : "failed";
    },
    async fillPool(work) {
      const tag = promised.length;
      const hold = async (left: number): Promise<unknown> => {
        if (left === 0) return await work();
        const told = await stage.scope(`holder ${tag}.${left}`, () => hold(left - 1));
        assert.equal(told, "committed", "a connection did not come back");
      };
      await hold(driver.poolSize);
    },
  };

  await misbehave(stage);
  await stage.fillPool(() => {});
  assert.deepEqual((await database.items()).sort(), promised.sort());
  for (let tries = 0; !await database.isIdle(); tries++, await sleep(20)) {
    assert(tries < 500, "a transaction is still open");
  }
  const warnings = app.report().warnings.map(({ message }: any) => message.split(",")[0]);
  assert.deepEqual(warnings, warning ? [warning] : []);
}

/** Fails a play that hangs, so that the others are still reported. */
async function within(millis: number, work: Promise<unknown>) {
  const { promise, reject } = Promise.withResolvers();
  const timer = setTimeout(() => reject(new Error("it hangs")), millis);
  await Promise.race([work, promise]).finally(() => clearTimeout(timer));
}

for (const [title, misbehaviour] of Object.entries(MISBEHAVIOURS)) {
  const { appliesTo = () => true } = misbehaviour;
  Deno.test(title, async (t) => {
    const names = chosen.filter((name) => appliesTo(PAIRS[name]));
    const plays = names.map((name) => within(90_000, play(PAIRS[name], misbehaviour)));
    await Promise.allSettled(plays);
    for (const [index, name] of names.entries()) await t.step(name, () => plays[index]);
  });
}

Deno.test("postgres.js inside a record is sealed, with its own methods", async () => {
  const db = Bean.define("db", { acquire: () => postgres(server.url), release: (sql) => sql.end() });
  const tx = Bean.transaction("tx", {
    needs: { db },
    run: ({ db }, work) => db.begin((sql) => work({ sql })),
  });
  await using app = await App.start([db, tx]);
  const value = await app.withScope(async (scope) => {
    const value = await scope.resolve(tx);
    assert.deepEqual([...await value.sql.unsafe("SELECT 1 AS one")], [{ one: 1 }]);
    return value;
  });
  assert.throws(() => value.sql.unsafe("SELECT 1"), ClosedError);
});

Deno.test("the recipes type-check, and each gives tx the driver's own type", async () => {
  const lines = Object.entries(PAIRS).filter(([name]) => !/ with | behind /.test(name)).flatMap((
    [, pair],
    n,
  ) => [
    `import { tx as tx${n} } from "${writeRecipe(pair)}";`,
    `// @ts-expect-error: this would pass if the type were any\nvalueOf(tx${n}).noSuchMethod;`,
    `valueOf(tx${n}) satisfies object;`,
  ]);
  const prelude = `import type { KeyedBean } from "@beanpole/core";
    declare function valueOf<Value, Needs>(tx: KeyedBean<"tx", Value, never, Needs>): Value;`;
  await Deno.writeTextFile(`${dir}/types.ts`, [prelude, ...lines].join("\n"));
  const { code, stderr } = await deno([
    "check",
    `--config=${import.meta.dirname}/deno.json`,
    `${dir}/types.ts`,
  ]).done;
  assert.equal(code, 0, stderr);
});
