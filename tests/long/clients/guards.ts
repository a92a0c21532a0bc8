// What a guard does by itself, and that it changes nothing else, on an old and on the newest version of each driver.
// `deno task clients` runs this.
// deno-lint-ignore-file no-explicit-any

import assert from "node:assert/strict";
import { once } from "node:events";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { promisify } from "node:util";
import knex from "knex";
import mysql from "mysql2";
import oldMysql from "mysql2-old";
import pg from "pg";
import copy from "pg-copy-streams";
import Cursor from "pg-cursor";
import oldPg from "pg-old";
import QueryStream from "pg-query-stream";
import { App, Bean } from "@beanpole/core";
import { guardMysql, guardPg } from "@beanpole/core/sql";
import { postgres } from "../../../examples/shop/dev/servers.ts";
import { relay } from "../../support/relay.ts";
import { mariaDb } from "./support/servers.ts";

const cleanup = new AsyncDisposableStack();
Deno.test.afterAll(() => cleanup.disposeAsync());
const server = cleanup.use(await postgres());
await server.start();
const maria = cleanup.use(await mariaDb());
const strictMaria = cleanup.use(await mariaDb("--innodb-rollback-on-timeout"));

const same = <A>(value: A): A => value;
const ignore = () => {};

/** One driver and version. `open` gives a pool with promises, which has one connection. */
interface Subject {
  url: string;
  guard<A>(target: A): A;
  open(url: string, options?: object): any;
  take(pool: any): Promise<any>;
  /** A connection that is in no pool. */
  connect(url: string): Promise<any>;
  rows(client: any, text: string): Promise<any[]>;
  /** Uses each feature of the driver, and gives what it saw. */
  tour(pool: any): Promise<unknown[]>;
  identity: string;
}

const onPg = (driver: any): Subject => ({
  url: server.url,
  guard: guardPg,
  open: (url, options) => new driver.Pool({ connectionString: url, max: 1, ...options }),
  take: (pool) => pool.connect(),
  async connect(url) {
    const client = new driver.Client(url);
    await client.connect();
    return client;
  },
  rows: async (client, text) => (await client.query(text)).rows,
  identity: "SELECT pg_backend_pid() AS id",
  async tour(pool) {
    const seen: unknown[] = [(await promisify(pool.query).call(pool, "SELECT $1::int AS n", [1])).rows];
    const [client, done] = await new Promise<any[]>((resolve) =>
      pool.connect((_: unknown, ...rest: unknown[]) => resolve(rest))
    );
    const query = promisify(client.query).bind(client);
    const begin = { text: "BEGIN" };
    seen.push(client instanceof driver.Client, (await query(begin)).command);
    await client.query("CREATE TEMP TABLE t (n int); INSERT INTO t VALUES (0)");
    await pipeline(Readable.from(["1\n", "2\n"]), client.query(copy.from("COPY t FROM STDIN")));
    for (const n of [1, 2]) {
      seen.push(
        (await client.query({ name: "p", text: "SELECT $1::int", values: [n], rowMode: "array" })).rows,
      );
    }
    const cursor = client.query(new Cursor("SELECT * FROM t"));
    seen.push(await cursor.read(2), await cursor.close());
    seen.push(await client.query(new QueryStream("SELECT * FROM t")).toArray());
    seen.push((await once(client.query(new driver.Query("SELECT 7 AS n")), "row"))[0]);
    await query("SELECT 1");
    await query("SAVEPOINT a");
    seen.push(
      await query("SELECT 1/0").catch(({ code }: any) => code),
      (await query("ROLLBACK TO a")).command,
    );
    await query("DO $$ BEGIN PERFORM 1; END $$; SELECT '; COMMIT' -- ; COMMIT");
    await query("LISTEN news; NOTIFY news, 'hello'");
    const [[{ payload }], { command }] = await Promise.all([
      once(client, "notification"),
      client.query("commit;"),
    ]);
    seen.push(payload, command);
    done();
    assert.throws(done, /already been released/);
    return seen;
  },
});

const onMysql = (driver: any): Subject => ({
  url: maria.url,
  guard: guardMysql,
  open: (uri, options) => driver.createPool({ uri, connectionLimit: 1, ...options }).promise(),
  take: (pool) => pool.getConnection(),
  connect: (url) => Promise.resolve(driver.createConnection(url).promise()),
  rows: async (client, text) => (await client.query(text))[0],
  identity: "SELECT connection_id() AS id",
  async tour({ pool }) {
    const call = (on: any, name: string, ...args: unknown[]) => promisify(on[name]).call(on, ...args);
    const seen = [
      await call(pool, "query", "SELECT ? AS n", [1]),
      await call(pool, "execute", "SELECT ? AS n", [2]),
    ];
    seen.push(await call(pool, "execute", "SELEKT").catch(({ code }: any) => code));
    const client = await call(pool, "getConnection");
    await call(client, "beginTransaction");
    await call(client, "query", "CREATE TEMPORARY TABLE t (n int PRIMARY KEY)");
    const prepared = await call(client, "prepare", "INSERT INTO t VALUES (?)");
    for (const n of [1, 2, 2]) {
      seen.push(
        await call(prepared, "execute", [n]).then((it: any) => it.affectedRows, ({ code }: any) => code),
      );
    }
    prepared.close();
    const infileStreamFactory = () => Readable.from([new TextEncoder().encode("3\n")], { objectMode: false });
    await call(client, "query", { sql: "LOAD DATA LOCAL INFILE 'rows' INTO TABLE t", infileStreamFactory });
    await call(client, "query", "SAVEPOINT a");
    await call(client, "query", "DELETE FROM t WHERE 'x' <> '; TRUNCATE t' # ; COMMIT");
    await call(client, "query", "ROLLBACK TO a");
    await call(client, "ping");
    const streamed: unknown[] = [];
    await once(
      client.query("SELECT * FROM t").stream().on("data", (row: unknown) => streamed.push(row)),
      "end",
    );
    seen.push(streamed, (await once(client.query("SELEKT"), "error"))[0].code);
    seen.push((await client.promise().execute("SELECT count(*) AS n FROM t"))[0]);
    await call(client, "commit");
    pool.releaseConnection(client);
    seen.push(await call(pool, "query", "SELECT count(*) AS n FROM t"));
    return seen;
  },
});

const SUBJECTS = {
  pg: onPg(pg),
  "pg 8.11": onPg(oldPg),
  mysql2: onMysql(mysql),
  "mysql2 3.0": onMysql(oldMysql),
};

/** A pool never ends while a failed test has one of its connections, so the wait has a limit. */
const closing = (client: any) => ({
  client,
  async [Symbol.asyncDispose]() {
    let timer;
    await Promise.race([
      client.end().catch(ignore),
      new Promise((resolve) => timer = setTimeout(resolve, 5000)),
    ]);
    clearTimeout(timer);
  },
});

/** Runs one scope whose transaction is on `client`. */
async function inScope(
  client: any,
  work: (tx: any) => unknown,
  { commits = true, startTimeout = 30_000 } = {},
) {
  const tx = Bean.transaction("tx", {
    startTimeout,
    async run(_, work) {
      try {
        await client.query("BEGIN");
        const done = await work(client);
        if (commits) await client.query("COMMIT");
        return done;
      } catch (error) {
        await client.query("ROLLBACK");
        throw error;
      }
    },
  });
  await using app = await App.start([tx]);
  await app.withScope(async (scope) => await work(await scope.resolve(tx)));
}

for (const [name, { url, guard, open, take, connect, rows, tour, identity }] of Object.entries(SUBJECTS)) {
  Deno.test(`${name}: with a guard, each feature gives the same results and sends the same bytes`, async () => {
    await using app = await App.start([]);
    const observe = async (wrap: typeof same) => {
      await using network = await relay(url);
      await using pool = closing(wrap(wrap(open(network.url))));
      await pool.client.query("SELECT 1"); // the handshake differs each time
      let sent = 0;
      const counter = { test: (data: string) => (sent += data.replace(/C_\d+|[^ -~]/g, "").length, false) };
      network.trap(counter as RegExp, () => "forward");
      return { seen: await app.withScope(() => tour(pool.client)), sent };
    };
    const plain = await observe(same);
    const guarded = await observe(guard);
    assert.deepEqual(guarded.seen, plain.seen);
    assert(plain.sent > 300);
    assert.equal(guarded.sent, plain.sent);
  });

  Deno.test(`${name}: a connection that was given back is refused, also while another has it`, async () => {
    await using pool = closing(guard(open(url)));
    const first = await take(pool.client);
    const prepared = await first.prepare?.("SELECT 1");
    const before = await rows(first, identity);
    first.release();
    await assert.rejects(first.query("SELECT 1"), /back in the pool/);
    const second = await take(pool.client);
    await second.query("BEGIN");
    await assert.rejects(first.query("COMMIT"), /back in the pool/);
    if (prepared) await assert.rejects(prepared.execute([]), /back in the pool/);
    if (prepared) await assert.rejects(first.execute("SELECT ?", [1]), /back in the pool/);
    await first.query("ROLLBACK");
    await second.query("SAVEPOINT still_open");
    await second.query("ROLLBACK TO still_open");
    // A release need not wait for the answer.
    await Promise.all([second.query("COMMIT"), second.release()]);
    assert.deepEqual(await rows(pool.client, identity), before);
  });

  Deno.test(`${name}: a connection is dropped if it comes back in a transaction, or ROLLBACK TO fails`, async () => {
    await using pool = closing(guard(open(url)));
    for (const misuse of [ignore, (client: any) => assert.rejects(client.query("ROLLBACK TO nowhere"))]) {
      const client = await take(pool.client);
      const before = await rows(client, identity);
      const waiting = rows(pool.client, identity);
      await client.query("BEGIN");
      if (await misuse(client)?.then(() => true)) await assert.rejects(client.query("COMMIT"), /is closed/);
      client.release();
      assert.notDeepEqual(await waiting, before);
    }
  });

  Deno.test(`${name}: one connection serves scope after scope, and its loss fails only its scope`, async () => {
    await using network = await relay(url);
    await using one = closing(guard(await connect(network.url)));
    await assert.rejects(inScope(one.client, (tx) => tx.query("ROLLBACK")), /work sent a ROLLBACK/);
    await assert.rejects(inScope(one.client, (tx) => tx.query("SELECT 1; COMMIT")), /commit the scope's/);
    await assert.rejects(inScope(one.client, (tx) => tx.query("BEGIN")), /commit the scope's/);
    await inScope(one.client, (tx) => tx.query("SELECT 1"));
    await assert.rejects(
      inScope(one.client, (tx) => (network.disconnect(), tx.query("SELECT 1").catch(ignore))),
      /Cannot commit "tx"/,
    );
  });

  Deno.test(`${name}: a run that forgets its COMMIT fails`, async () => {
    await using one = closing(guard(await connect(url)));
    await assert.rejects(inScope(one.client, ignore, { commits: false }), /left inside a transaction/);
  });

  Deno.test(`${name}: a BEGIN that outlasts startTimeout drops its connection`, async () => {
    await using network = await relay(url);
    await using one = closing(guard(await connect(network.url)));
    network.trap(/BEGIN/, () => "silence");
    await assert.rejects(inScope(one.client, ignore, { startTimeout: 100 }));
    await assert.rejects(one.client.query("SELECT 1"), /is closed|dropped/);
  });

  Deno.test(`${name}: a borrower may wrap the query and the release of its connection`, async () => {
    await using pool = closing(guard(open(url)));
    const taken = await take(pool.client);
    const client = guard === guardPg ? taken : taken.connection;
    const calls: string[] = [];
    const { query, release } = client;
    client.query = (...args: unknown[]) => (calls.push("query"), query.apply(client, args));
    client.release = () => {
      calls.push("release");
      Object.assign(client, { query, release }).release();
    };
    await taken.query("SELECT 1");
    taken.release();
    await pool.client.query("SELECT 1");
    assert.deepEqual(calls, ["query", "release"]);
  });

  Deno.test(`${name}: a text with millions of escapes is read to its end`, async () => {
    await using one = closing(guard(await connect(url)));
    const text = `SELECT ${guard === guardPg ? "E" : ""}'${"\\'".repeat(5e6)}\\\\'; COMMIT`;
    await inScope(one.client, async (tx) => {
      await assert.rejects(async () => await tx.query(text), /commit the scope's/);
      await tx.query(`SELECT ${guard === guardPg ? "E" : ""}'a''\\'; COMMIT \\\\', '', '; COMMIT'`);
    });
  });

  if (guard === guardPg) {
    Deno.test(`${name}: a script that fails between its BEGIN and COMMIT does not spoil the next user`, async () => {
      await using pool = closing(guard(open(url)));
      const client = await take(pool.client);
      // The callback runs before pg has read the status that follows the error.
      const [error, next] = await new Promise<any[]>((resolve) =>
        client.query("BEGIN; SELECT 1/0; COMMIT", (error: Error) => {
          const next = rows(pool.client, "SELECT 1 AS n");
          client.release();
          resolve([error, next]);
        })
      );
      assert.deepEqual([error.code, await next], ["22012", [{ n: 1 }]]);
    });

    Deno.test(`${name}: a cursor leaves no timer behind, whether it ends or fails`, async () => {
      await using pool = closing(guard(open(url, { query_timeout: 54_321 })));
      const client = await take(pool.client);
      const [timers, { setTimeout: set, clearTimeout: clear }] = [new Set(), globalThis as any];
      let made = 0;
      Object.assign(globalThis, {
        setTimeout(action: unknown, millis: number) {
          const timer = set(action, millis);
          if (millis === 54_321) made = timers.add(timer) && made + 1;
          return timer;
        },
        clearTimeout: (timer: unknown) => (timers.delete(timer), clear(timer)),
      });
      try {
        await client.query(new Cursor("SELECT 1")).read(2);
        await assert.rejects(client.query(new Cursor("SELECT 1/0")).read(1), /division/);
        await client.query("SELECT 1");
      } finally {
        Object.assign(globalThis, { setTimeout: set, clearTimeout: clear });
        client.release();
      }
      assert.deepEqual([made, timers.size], [3, 0]);
    });

    Deno.test(`${name}: a BEGIN through the pool's own query is refused, since no ROLLBACK could follow`, async () => {
      const pool = guardPg(open(url));
      try {
        await assert.rejects(pool.query("BEGIN"), /pool\.connect/);
        await assert.rejects(promisify(pool.query).call(pool, { text: "BEGIN" }), /pool\.connect/);
        assert.equal((await pool.query("BEGIN; SELECT 1; COMMIT")).length, 3);
      } finally {
        await pool.end();
      }
    });

    Deno.test(`${name}: a COMMIT after a failed statement fails, also with a callback and outside a scope`, async () => {
      await using one = closing(guard(await connect(url)));
      await one.client.query("BEGIN; SELECT 1");
      await assert.rejects(one.client.query("SELECT 1/0"));
      await assert.rejects(promisify(one.client.query).call(one.client, "end"), /a statement had failed/);
      await one.client.query("SELECT 1");
    });
    continue;
  }

  Deno.test(`${name}: a caught lock timeout fails the scope only on a server that rolls back for it`, async () => {
    for (const { url } of [maria, strictMaria]) {
      await using holder = closing(await connect(url));
      await using one = closing(guard(await connect(url)));
      await holder.client.query("CREATE OR REPLACE TABLE t (n int PRIMARY KEY) SELECT 0 AS n");
      await holder.client.query("BEGIN");
      await holder.client.query("DELETE FROM t WHERE n = 0");
      await one.client.query("SET innodb_lock_wait_timeout = 0");
      const told = await inScope(one.client, async (tx) => {
        await tx.query("INSERT INTO t VALUES (1)");
        const [locked] = await Promise.allSettled([
          tx.execute("DELETE FROM t WHERE n = 0"),
          tx.execute("INSERT INTO t VALUES (?)", [2]),
        ]);
        assert.equal((locked as any).reason.errno, 1205);
      }).then(() => "stored", (error) => error.cause.errno);
      await holder.client.query("ROLLBACK");
      const stored = (await rows(one.client, "SELECT n FROM t")).map(({ n }) => n);
      assert.deepEqual([told, stored], url === maria.url ? ["stored", [0, 1, 2]] : [1205, [0]]);
    }
  });

  Deno.test(`${name}: each statement that commits implicitly is refused in a scope, and only there`, async () => {
    await using one = closing(guard(await connect(url)));
    await one.client.query("CREATE OR REPLACE TABLE t (n int)");
    const texts = [
      "truncate t",
      "-- why\nALTER TABLE t COMMENT 'x'",
      "/*!50000 TRUNCATE t */",
      "SET STATEMENT max_statement_time = 9 FOR TRUNCATE t",
      "ANALYZE TABLE t",
      "START TRANSACTION",
      "FLUSH TABLES",
      "LOCK TABLES t WRITE",
    ];
    await inScope(one.client, async (tx) => {
      for (const text of texts) await assert.rejects(tx.query(text), /commit the scope's/, text);
      await assert.rejects(tx.execute("TRUNCATE t"), /commit the scope's/);
    });
    for (const text of texts) {
      await one.client.query("BEGIN");
      await one.client.query("INSERT INTO t VALUES (1)");
      await one.client.query(text);
      await one.client.query("ROLLBACK");
      if (!/truncate/i.test(text)) {
        assert.equal((await one.client.query("DELETE FROM t"))[0].affectedRows, 1, text);
      }
    }
  });

  Deno.test(`${name}: a procedure that ends the transaction fails the scope`, async () => {
    await using one = closing(guard(await connect(url)));
    await one.client.query("CREATE OR REPLACE PROCEDURE give_up() ROLLBACK");
    await assert.rejects(inScope(one.client, (tx) => tx.query("CALL give_up()")), /a statement ended it/);
  });
}

for (
  const [client, url, guard] of [["pg", server.url, guardPg], ["mysql2", maria.url, guardMysql]] as const
) {
  Deno.test(`${client}: knex's migrations run on guarded connections`, async () => {
    const afterCreate = (connection: unknown, done: () => void) => (guard(connection), done());
    const db = knex({ client, connection: url, pool: { afterCreate } });
    const migrationSource = {
      getMigrations: () => Promise.resolve(["a", "b"]),
      getMigrationName: same<string>,
      getMigration: (name: string) =>
        Promise.resolve({
          up: (db: any) =>
            db.schema.createTable(name, (it: any) => it.increments()).then(() => db(name).insert({ id: 1 })),
          down: (db: any) => db.schema.dropTable(name),
        }),
    };
    try {
      assert.deepEqual(await db.migrate.latest({ migrationSource }), [1, ["a", "b"]]);
      assert.deepEqual(await db("b"), [{ id: 1 }]);
      assert.deepEqual(await db.migrate.rollback({ migrationSource }), [1, ["b", "a"]]);
    } finally {
      await db.destroy();
      await new Promise((resolve) => setTimeout(resolve, 1)); // knex leaves a timer of 1 ms, which fires before this one
    }
  });
}

Deno.test("a guard refuses what it does not know, and names what it supports", async () => {
  await using pgPool = closing(new pg.Pool());
  await using mysqlPool = closing(mysql.createPool(maria.url).promise());
  for (const target of [undefined, null, 1, {}, { query() {}, connect() {}, on() {} }]) {
    assert.throws(() => guardPg(target), /TypeError: .*pg 8\.11/);
    assert.throws(() => guardMysql(target), /TypeError: .*mysql2 3/);
  }
  assert.throws(() => guardPg(mysqlPool.client), /pg 8\.11/);
  assert.throws(() => guardMysql(pgPool.client), /mysql2 3/);
  assert.throws(() => guardMysql(mysql.createPoolCluster()), /cluster/);
  assert.throws(() => guardMysql(Promise.resolve()), /await it first/);
});
