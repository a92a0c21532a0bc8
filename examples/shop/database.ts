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
    })
      // With no listener, a lost connection would be an uncaught error. Its queries fail all the same.
      .on("error", () => {})
      .on("connect", (client) => client.on("error", () => {})),
  init: migrate,
  retry: { times: 8, delay: "200 millis" }, // the database may come up after us
  check: (pool) => pool.query("SELECT 1"),
  release: (pool) => pool.end(),
});

/** A transaction for each request, and for each run of a repeating job. */
export const tx = Bean.define("tx", {
  lifetime: "scoped",
  needs: { pool },
  acquire: async ({ pool }, { use }) => use(await pool.connect(), (client) => client.release()),
  init: (tx) => tx.query("BEGIN"),
  async commit(tx) {
    // After a failed statement, PostgreSQL answers COMMIT with ROLLBACK and no error.
    const { command } = await tx.query("COMMIT");
    if (command !== "COMMIT") throw new Error("a statement had failed, so the transaction was rolled back");
  },
  release: (tx, _, { exit }) => exit._tag === "Failure" && tx.query("ROLLBACK"),
});

export const database = [pool, tx];
