// These run where PostgreSQL is installed, on a throwaway server. Each test has a database of its own.
// deno-lint-ignore-file no-import-prefix

import postgres from "npm:postgres@4.3.0";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { delay } from "@std/async";
import { SqlClient } from "effect/sql/SqlClient";
import { App, Bean, StartError } from "@beanpole/core";
import { audit, auditing } from "../../examples/postgres/effect_sql.ts";
import { config, pool, tx as Tx, web } from "../../examples/postgres/transactions.ts";
import { installed, postgres as throwaway } from "../../examples/shop/dev/servers.ts";
import { gate, key, type Loose, type LooseApp } from "../support/beans.ts";

const server = installed("initdb") ? await throwaway() : undefined;
await server?.start();
Deno.test.afterAll(async () => await server?.[Symbol.asyncDispose]());
const SERVER = server?.url;

const ordering = (url: string) => [Bean.value(config, { url, port: 0 }), pool, Tx, web];

interface Database {
  url: string;
  column(query: string): Promise<unknown[]>;
  connections(): Promise<number>;
  assertNoConnections(): Promise<void>;
}

function test(name: string, body: (db: Database) => Promise<void>) {
  Deno.test(name, { ignore: !SERVER }, async () => {
    await using cleanup = new AsyncDisposableStack();
    const connect = (url: string) => cleanup.adopt(postgres(url, { max: 1 }), (sql) => sql.end());
    const admin = connect(SERVER!);
    const database = `beanpole_${crypto.randomUUID().slice(0, 8)}`;
    await admin`CREATE DATABASE ${admin(database)}`;
    cleanup.defer(async () => void await admin`DROP DATABASE ${admin(database)} WITH (FORCE)`);
    const url = Object.assign(new URL(SERVER!), { pathname: database }).href;
    const sql = connect(url);
    const connections = async () =>
      (await sql`SELECT FROM pg_stat_activity WHERE datname = ${database} AND application_name = 'beanpole-example'`)
        .length;
    await body({
      url,
      connections,
      column: async (query) => (await sql.unsafe(query).values()).flat(),
      // The server takes a backend off its list a moment after the socket closes, and has no event for that.
      async assertNoConnections() {
        for (let tries = 0; tries < 200 && await connections() > 0; tries++) await delay(10);
        assertEquals(await connections(), 0);
      },
    });
  });
}

const DRIVERS = {
  "@effect/sql-pg": { beans: auditing, client: SqlClient },
  postgres: { beans: ordering, client: pool },
};
for (const [driver, { beans, client }] of Object.entries(DRIVERS)) {
  test(`${driver}: no connection is left after a close`, async (db) => {
    const app = await App.start(beans(db.url) as Loose[]);
    assert(await db.connections() > 0);
    await app.close();
    await db.assertNoConnections();
  });

  test(`${driver}: no connection is left after a failed boot`, async (db) => {
    let during = 0;
    const migration = Bean.make(key("Migration"), {
      needs: { sql: client },
      acquire: ({ sql }: Loose) => sql`SELECT 1`,
      init: async () => during = await db.connections(),
      start: (_, { sql }: Loose) => sql`ALTER TABLE missing ADD oops int`,
    });
    assertEquals(
      (await assertRejects(() => App.start([migration, ...beans(db.url)] as Loose[]), StartError)).bean,
      "Migration",
    );
    assert(during > 0);
    await db.assertNoConnections();
  });
}

test("@effect/sql-pg: a shutdown transaction commits", async (db) => {
  const app = await App.start(auditing(db.url));
  app.get(audit).push("one", "two");
  assertEquals(await db.column("SELECT line FROM audit"), []);
  await app.close();
  assertEquals(await db.column("SELECT line FROM audit"), ["one", "two"]);
});

test("postgres: a shutdown transaction commits, as does one that was in flight", async (db) => {
  const work = gate();
  const order = (app: LooseApp, item: string, pause = () => {}) =>
    app.withScope(async (scope) => {
      const tx = await scope.resolve(Tx);
      await tx`INSERT INTO orders VALUES (${item})`;
      await pause();
    });
  const last = Bean.make(key("Last"), {
    acquire() {},
    stop: (_self, _deps, { app }) => order(app, "at stop").then(work.open),
  });
  const app = await App.start([...ordering(db.url), last]);
  const inFlight = order(app, "in flight", work.wait);
  await work.reached;
  await Promise.all([app.close(), inFlight]);
  assertEquals(await db.column("SELECT item FROM orders ORDER BY item"), ["at stop", "in flight"]);
});

test("postgres: a request commits before it is answered, and a failed one rolls back", async (db) => {
  await using app = await App.start(ordering(db.url));
  const post = async (items: string[]) => {
    const response = await fetch(`http://127.0.0.1:${app.get(web).addr?.port}`, {
      method: "POST",
      body: JSON.stringify(items),
    });
    return [response.status, await response.text()];
  };
  assertEquals(await post(["beans", "poles"]), [201, ""]);
  assertEquals(await db.column("SELECT item FROM orders"), ["beans", "poles"]);
  assertEquals(await post(["twine", ""]), [500, "Internal Server Error"]);
  // This one fails only at COMMIT.
  assertEquals(await post(["twine", "beans"]), [500, "Internal Server Error"]);
  await app.close();
  assertEquals(await db.column("SELECT item FROM orders"), ["beans", "poles"]);
});
