// PostgreSQL through a plain promise driver, with a transaction for each request.
//   DATABASE_URL=postgres://... deno run -A examples/postgres/transactions.ts
//   curl -d '["beans", "poles"]' http://127.0.0.1:8000
// deno-lint-ignore-file no-import-prefix -- the driver stays out of the library's own configuration

import postgres from "npm:postgres@4.3.0";
import { App, Bean } from "@beanpole/core";
import { serve } from "@beanpole/core/http";
import { databaseUrl } from "./url.ts";

export const config = Bean.define("config", { acquire: () => ({ url: databaseUrl(), port: 8000 }) });

export const pool = Bean.define("pool", {
  needs: { config },
  acquire: ({ config }) =>
    postgres(config.url, { connection: { application_name: "beanpole-example" }, onnotice() {} }),
  init: (sql) =>
    sql`CREATE TABLE IF NOT EXISTS orders (item text NOT NULL CHECK (item <> '') UNIQUE INITIALLY DEFERRED)`,
  release: (sql) => sql.end({ timeout: 5 }),
});

/** The transaction commits before the answer is sent, so a repeated item gives a 500. */
export const tx = Bean.transaction("tx", { needs: { pool }, run: ({ pool }, work) => pool.begin(work) });

export const web = serve("web", {
  needs: { config, tx: Bean.provider(tx) },
  listen: ({ config }) => ({ hostname: "127.0.0.1", port: config.port }),
  async handler(request, { tx }) {
    const items: string[] = await request.json();
    const sql = await tx();
    for (const item of items) await sql`INSERT INTO orders VALUES (${item})`;
    return new Response(null, { status: 201 });
  },
});

if (import.meta.main) await App.run([config, pool, tx, web]);
