// @ts-types="@types/pg"
import type { Pool } from "pg";

/** Add new migrations at the end. Never change one that has run. */
const MIGRATIONS = [
  `CREATE TABLE users (
     id serial PRIMARY KEY,
     email text NOT NULL UNIQUE,
     token uuid NOT NULL UNIQUE DEFAULT gen_random_uuid(),
     credit bigint NOT NULL DEFAULT 10000000
   )`,
  `CREATE TABLE products (name text PRIMARY KEY, price int NOT NULL);
   INSERT INTO products VALUES ('beans', 250), ('pole', 900), ('twine', 120)`,
  `CREATE TABLE orders (
     id serial PRIMARY KEY,
     user_id int NOT NULL REFERENCES users,
     reference text NOT NULL,
     product text NOT NULL REFERENCES products,
     quantity int NOT NULL,
     receipt text NOT NULL DEFAULT 'due',
     UNIQUE (user_id, reference)
   );
   CREATE INDEX ON orders (id) WHERE receipt = 'due'`,
];

/** The numbers of PostgreSQL's advisory locks. */
export const LOCKS = { migrations: 1, receipts: 2 };

/** Runs the missing migrations. A lock makes replicas that boot together run them one at a time. */
export async function migrate(pool: Pool): Promise<void> {
  const client = await pool.connect();
  try {
    await client.query("BEGIN; SET LOCAL lock_timeout = 0; SET LOCAL statement_timeout = 0");
    await client.query(`SELECT pg_advisory_xact_lock(${LOCKS.migrations})`);
    await client.query("CREATE TABLE IF NOT EXISTS migrations (number int PRIMARY KEY)");
    const { rowCount } = await client.query("SELECT FROM migrations");
    for (let number = rowCount ?? 0; number < MIGRATIONS.length; number++) {
      await client.query(MIGRATIONS[number]);
      await client.query("INSERT INTO migrations VALUES ($1)", [number]);
    }
    await client.query("COMMIT");
  } finally {
    client.release(true); // Dropping the connection rolls back whatever is unfinished.
  }
}
