// @ts-types="@types/pg"
import { Pool } from "pg";
import { Bean } from "@beanpole/core";
import { config } from "./config.ts";
import { migrate } from "./migrations.ts";

export const pool = Bean.define("pool", {
  needs: { config },
  acquire: ({ config }) =>
    new Pool({
      connectionString: config.DATABASE_URL,
      application_name: "shop",
      connectionTimeoutMillis: 5000,
      // Requests that wait for a locked row must give up early, or a health check would get no connection.
      lock_timeout: 500,
      statement_timeout: 5000,
      idle_in_transaction_session_timeout: 30_000,
      query_timeout: config.QUERY_TIMEOUT_MS, // a client-side limit, for a server that does not answer
    })
      // With no listener, a lost connection would be an uncaught error. Its queries still fail.
      .on("error", () => {})
      .on("connect", (client) => client.on("error", () => {})),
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
    let isClean = false;
    try {
      await client.query("BEGIN");
      const done = await work(client).catch(async (error) => {
        await client.query("ROLLBACK");
        isClean = true;
        throw error;
      });
      // After a failed statement, PostgreSQL answers COMMIT with ROLLBACK and no error.
      const { command } = await client.query("COMMIT");
      isClean = true;
      if (command !== "COMMIT") throw new Error("a statement had failed, so the transaction was rolled back");
      return done;
    } finally {
      // After a COMMIT that timed out the client is still busy, so the pool must drop it.
      client.release(!isClean);
    }
  },
});

export const database = [pool, tx];
