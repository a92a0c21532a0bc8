// How a handler uses each driver. The `db` and `tx` beans come from the manual.
// deno-lint-ignore-file no-explicit-any

import { sql } from "kysely";
import Cursor from "pg-cursor";

export interface Driver {
  /** The block of docs/recipes that defines `db` and `tx`. */
  file: string;
  /** How many transactions can be open at once. */
  poolSize: number;
  /** Builds an insert, and returns the function that runs it. `recipe` has the block's exports and the value of `db`. */
  prepare(tx: any, item: string, recipe: any): () => unknown;
  /** Sends a text of SQL in the transaction. */
  raw(tx: any, text: string, recipe: any): PromiseLike<unknown>;
  savepoint?(tx: any, work: (savepoint: any) => Promise<unknown>, recipe: any): PromiseLike<unknown>;
  /** Opens a cursor, reads from it, and leaves it open. */
  openCursor?(tx: any): Promise<unknown>;
  /** Inserts in the way that relies on the driver to find the current transaction. */
  insertImplicitly?(item: string, recipe: any): Promise<unknown>;
  hasRollback?: boolean;
  hasListeners?: boolean;
  isSqlite?: boolean;
}

const INSERT = "INSERT INTO orders VALUES ($1)";
const MANY_ROWS = "SELECT generate_series(1, 100000)";
const later = (builder: PromiseLike<unknown>) => async () => await builder;
const firstRow = (stream: any) => stream.on("error", () => {})[Symbol.asyncIterator]().next();

export const DRIVERS: Record<string, Driver> = {
  pg: {
    file: "with_pg.ts",
    raw: (tx, text) => tx.query(text),
    poolSize: 10,
    prepare: (tx, item) => tx.query.bind(tx, INSERT, [item]),
    openCursor: (tx) => tx.query(new Cursor(MANY_ROWS)).on("error", () => {}).read(1),
    hasListeners: true,
  },
  Drizzle: {
    file: "db.ts",
    raw: (tx, text) => tx.execute(text),
    poolSize: 10,
    prepare: (tx, item, { orders }) => later(tx.insert(orders).values({ item })),
    savepoint: (tx, work) => tx.transaction(work),
    hasRollback: true,
  },
  Kysely: {
    file: "with_kysely.ts",
    raw: (tx, text) => sql.raw(text).execute(tx),
    poolSize: 10,
    prepare(tx, item) {
      const builder = tx.insertInto("orders").values({ item });
      return () => builder.execute();
    },
  },
  knex: {
    file: "with_knex.ts",
    raw: (tx, text) => tx.raw(text),
    poolSize: 10,
    prepare: (tx, item) => later(tx("orders").insert({ item })),
    savepoint: (tx, work) => tx.transaction(work),
    openCursor: (tx) => firstRow(tx.raw(MANY_ROWS).stream()),
    hasRollback: true,
    hasListeners: true,
  },
  "postgres.js": {
    file: "with_postgres.ts",
    raw: (sql, text) => sql.unsafe(text),
    poolSize: 10,
    prepare: (sql, item) => later(sql`INSERT INTO orders VALUES (${item})`),
    savepoint: (sql, work) => sql.savepoint(work),
    openCursor: (sql) => sql.unsafe(MANY_ROWS).cursor()[Symbol.asyncIterator]().next(),
    hasRollback: true,
  },
  "pg-promise": {
    file: "with_pg_promise.ts",
    raw: (tx, text) => tx.any(text),
    poolSize: 10,
    prepare: (tx, item) => tx.none.bind(tx, INSERT, [item]),
    savepoint: (tx, work) => tx.tx(work),
  },
  TypeORM: {
    file: "with_typeorm.ts",
    raw: (tx, text) => tx.query(text),
    poolSize: 10,
    prepare(tx, item, { Order }) {
      const repository = tx.getRepository(Order);
      return () => repository.insert({ item });
    },
    savepoint: (tx, work) => tx.transaction(work),
    openCursor: async (tx) => firstRow(await tx.queryRunner.stream(MANY_ROWS)),
  },
  Sequelize: {
    file: "with_sequelize.ts",
    raw: (transaction, text, { db }) => db.query(text, { transaction }),
    poolSize: 5,
    prepare: (transaction, item, { db }) => () => db.query(INSERT, { bind: [item], transaction }),
    savepoint: (transaction, work, { db }) => db.transaction({ transaction }, work),
    insertImplicitly: (item, { db }) => db.query(INSERT, { bind: [item] }),
    hasRollback: true,
  },
  Prisma: {
    file: "with_prisma.ts",
    raw: (tx, text) => tx.$executeRawUnsafe(text),
    poolSize: 10,
    prepare: (tx, item) => later(tx.orders.create({ data: { item } })),
    savepoint: (tx, work) => tx.$transaction(work),
  },
  "node:sqlite": {
    file: "with_sqlite.ts",
    raw: (tx, text) => tx.exec(text),
    poolSize: 1,
    prepare(tx, item) {
      const statement = tx.prepare("INSERT INTO orders VALUES (?)");
      return () => statement.run(item);
    },
    isSqlite: true,
  },
};
