// Each pair of a driver and a server. A pair runs the manual's recipe, with the changes that the manual lists for
// that server.
// deno-lint-ignore-file no-explicit-any

import { type Driver, DRIVERS } from "./drivers.ts";

export type Server = "PostgreSQL" | "PgBouncer" | "MariaDB" | "SQLite";

export interface Pair extends Driver {
  server: Server;
  /** Texts to replace in the recipe's files. Each must occur. */
  edits: [string | RegExp, string][];
  /** Whether the pair has one of the library's guards. */
  isGuarded: boolean;
}

type Edits = Pair["edits"];

const OLD_PG: Edits = [[`from "pg"`, `from "pg-old"`], [`{ Pool } from`, `pg from`], [
  "new Pool",
  "new pg.Pool",
]];
const OLD_MYSQL: Edits = [[`from "mysql2/promise"`, `from "mysql2-old/promise.js"`]];
const MYSQL_POOL: Edits = [[`"./pg_pool.ts"`, `"./with_mysql.ts"`]];
const MYSQL_GUARD: Edits = [[/guardPg/g, "guardMysql"]];
const LIMITED_WAIT: Edits = [[/(transaction\("tx", \{)/, `$1 startTimeout: "5 seconds",`]];
const INSERT = "INSERT INTO orders VALUES (?)";

const ON_MARIADB: Record<string, Driver & { edits: Edits }> = {
  mysql2: {
    file: "with_mysql.ts",
    edits: [],
    poolSize: 10,
    prepare: (tx, item) => tx.execute.bind(tx, INSERT, [item]),
    raw: (tx, text) => tx.query(text),
    hasRollback: true,
  },
  Drizzle: {
    ...DRIVERS.Drizzle,
    edits: [...MYSQL_POOL, ...LIMITED_WAIT, ["node-postgres", "mysql2"], ["pg-core", "mysql-core"], [
      /pgTable/g,
      "mysqlTable",
    ]],
  },
  Kysely: {
    ...DRIVERS.Kysely,
    edits: [...MYSQL_POOL, ...LIMITED_WAIT, [/PostgresDialect/g, "MysqlDialect"], [
      "pool: connect()",
      "pool: connect().pool",
    ]],
  },
  knex: {
    ...DRIVERS.knex,
    edits: [...MYSQL_GUARD, [`client: "pg"`, `client: "mysql2"`], [/\{ connectionString: (\S+), .*\}/, "$1"]],
    openCursor: (tx: any) =>
      tx.raw("SELECT * FROM seq_1_to_100000").stream().on("error", () => {})[Symbol.asyncIterator]().next(),
  },
  TypeORM: {
    ...DRIVERS.TypeORM,
    edits: [...MYSQL_GUARD, ...LIMITED_WAIT, [`"postgres"`, `"mysql"`], [", extra: TIMEOUTS", ""], [
      `"master"`,
      `"pool"`,
    ]],
    openCursor: undefined,
  },
  Sequelize: { ...DRIVERS.Sequelize, edits: [...MYSQL_GUARD, ["dialectOptions: TIMEOUTS,", ""]] },
};

export const PAIRS: Record<string, Pair> = {};

for (const [name, driver] of Object.entries(DRIVERS)) {
  const isGuarded = !driver.isSqlite && name !== "postgres.js";
  const pair: Pair = { ...driver, server: driver.isSqlite ? "SQLite" : "PostgreSQL", edits: [], isGuarded };
  PAIRS[name] = pair;
  if (driver.isSqlite) continue;
  // No timeout is set on the server instead, so that only the driver gives up on a slow statement.
  const edit: Edits[0] = isGuarded
    ? ["statement_timeout: 8000, ", ""]
    : ["{ queue", "{ prepare: false, queue"];
  PAIRS[`${name} behind PgBouncer`] = { ...pair, server: "PgBouncer", edits: [edit] };
}
for (const name of ["pg", "Drizzle"]) PAIRS[`${name} with pg 8.11`] = { ...PAIRS[name], edits: OLD_PG };
PAIRS["Drizzle with the copied guard"] = {
  ...PAIRS.Drizzle,
  edits: [["./pg_pool.ts", import.meta.resolve("./copied_pg_pool.ts")]],
  isGuarded: false,
};
for (const [name, driver] of Object.entries(ON_MARIADB)) {
  const pair: Pair = PAIRS[`${name} on MariaDB`] = { ...driver, server: "MariaDB", isGuarded: true };
  if (name !== "mysql2" && name !== "Kysely") continue;
  PAIRS[`${name} on MariaDB with mysql2 3.0`] = { ...pair, edits: [...pair.edits, ...OLD_MYSQL] };
}
