// @ts-types="@types/pg"
import { Pool } from "pg";
import { Bean } from "@beanpole/core";
import { guardPg } from "@beanpole/core/sql";
import { config } from "./config.ts";
import { migrate } from "./migrations.ts";

export const pool = Bean.define("pool", {
  needs: { config },
  acquire: ({ config }) =>
    guardPg(
      new Pool({
        connectionString: config.DATABASE_URL,
        application_name: "shop",
        connectionTimeoutMillis: 5000,
        // Requests that wait for a locked row must give up early, or a health check would get no connection.
        lock_timeout: 500,
        statement_timeout: 5000,
        idle_in_transaction_session_timeout: 30_000,
        query_timeout: config.QUERY_TIMEOUT_MS, // a client-side limit, for a server that does not answer
      }),
    ),
  init: migrate,
  retry: { times: 8, delay: "200 millis" }, // the database may start later than the shop
  check: (pool) => pool.query("SELECT 1"),
  release: (pool) => pool.end(),
});

/** A transaction for each request, and for each run of a repeating job. */
export const tx = Bean.transaction("tx", {
  needs: { pool },
  async run({ pool }, work) {
    const client = await pool.connect();
    try {
      await client.query("BEGIN");
      const done = await work(client);
      await client.query("COMMIT");
      return done;
    } catch (error) {
      await client.query("ROLLBACK");
      throw error;
    } finally {
      client.release();
    }
  },
});

export const database = [pool, tx];
