// Bean.transaction on each driver, against a real PostgreSQL. This file is type-checked, for the inferred types.

import assert from "node:assert/strict";
import { drizzle } from "drizzle-orm/node-postgres";
import { integer, pgTable } from "drizzle-orm/pg-core";
import knex, { type Knex } from "knex";
import { Kysely, PostgresDialect, type Transaction } from "kysely";
// @ts-types="@types/pg"
import { Pool, type PoolClient } from "pg";
import postgres from "postgres";
import { App, Bean, ClosedError, type KeyedBean } from "@beanpole/core";
import * as servers from "../../../examples/shop/dev/servers.ts";

const server = await servers.postgres();
await server.start();
Deno.test.afterAll(async () => await server[Symbol.asyncDispose]());

/** With one connection, whatever a finished scope still sends would land in the next one's transaction. */
const onePool = () => new Pool({ connectionString: server.url, max: 1 }).on("error", () => {});

type IsAny<T> = 0 extends 1 & T ? true : unknown extends T ? true : false;

function testDriver<Db, Tx, Needs>(
  name: string,
  db: KeyedBean<"db", Db, never, never>,
  tx: KeyedBean<"tx", Tx, never, Needs>,
  insert: (tx: NoInfer<Tx>, n: number) => PromiseLike<unknown>,
  ..._isInferred: IsAny<Tx> extends true ? [never] : []
) {
  Deno.test(`${name}: commits, rolls back, fails at COMMIT, and is sealed against the next transaction`, async () => {
    const admin = postgres(server.url, { onnotice() {} });
    await admin`DROP TABLE IF EXISTS books`;
    await admin`CREATE TABLE books (n int UNIQUE INITIALLY DEFERRED)`;
    // deno-lint-ignore no-explicit-any
    const app: App<any> = await App.start([db, tx] as any[]);
    const inScope = (work: (tx: Tx) => unknown) =>
      app.withScope(async (scope) => void await work(await scope.resolve(tx)));

    await inScope((tx) => insert(tx, 1));
    await assert.rejects(
      inScope((tx) => insert(tx, 1)),
      ({ code, cause }) => (code ?? cause?.code) === "23505",
    );
    let stale!: () => Tx;
    const timedOut = inScope(async (tx) => {
      stale = () => tx;
      await insert(tx, -100);
      throw new RangeError("timed out");
    });
    await assert.rejects(timedOut, RangeError);
    await inScope(async (tx) => {
      await assert.rejects(async () => await insert(stale(), 100), ClosedError);
      await insert(tx, 2);
    });
    await insert(await app.scope().resolve(tx), 3);
    await app.close();

    assert.deepEqual([...await admin`SELECT n FROM books ORDER BY n`.values()].flat(), [1, 2]);
    assert.deepEqual(app.report().warnings, []);
    await admin.end();
  });
}

{
  const books = pgTable("books", { n: integer() });
  const db = Bean.define("db", { acquire: () => drizzle(onePool()), release: (db) => db.$client.end() });
  const tx = Bean.transaction("tx", { needs: { db }, run: ({ db }, work) => db.transaction(work) });
  testDriver("Drizzle", db, tx, (tx, n) => tx.insert(books).values({ n }));
}
{
  type Tables = { books: { n: number } };
  const db = Bean.define("db", {
    acquire: () => new Kysely<Tables>({ dialect: new PostgresDialect({ pool: onePool() }) }),
  });
  const tx = Bean.transaction("tx", { needs: { db }, run: ({ db }, work) => db.transaction().execute(work) });
  testDriver(
    "Kysely",
    db,
    tx,
    (tx: Transaction<Tables>, n) => tx.insertInto("books").values({ n }).execute(),
  );
}
{
  const db = Bean.define("db", {
    acquire: () => postgres(server.url, { max: 1 }),
    release: (sql) => sql.end(),
  });
  const tx = Bean.transaction("tx", { needs: { db }, run: ({ db }, work) => db.begin(work) });
  testDriver("postgres.js", db, tx, (sql, n) => sql`INSERT INTO books VALUES (${n})`);
}
{
  const db = Bean.define("db", {
    acquire: () => knex({ client: "pg", connection: server.url, pool: { min: 0, max: 1 } }),
    release: (db) => db.destroy(),
  });
  const tx = Bean.transaction("tx", { needs: { db }, run: ({ db }, work) => db.transaction(work) });
  testDriver("knex", db, tx, (trx: Knex.Transaction, n) => trx("books").insert({ n }));
}
{
  const db = Bean.define("db", { acquire: onePool, release: (pool) => pool.end() });
  const tx = Bean.transaction("tx", {
    needs: { db },
    async run({ db }, work) {
      const client = await db.connect();
      try {
        await client.query("BEGIN");
        const done = await work(client);
        await client.query("COMMIT");
        client.release();
        return done;
      } catch (error) {
        client.release(true);
        throw error;
      }
    },
  });
  testDriver("pg", db, tx, (client: PoolClient, n) => client.query("INSERT INTO books VALUES ($1)", [n]));
}
