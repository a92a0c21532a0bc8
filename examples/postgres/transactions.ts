// PostgreSQL through a plain promise driver, with a transaction for each request.
//   DATABASE_URL=postgres://... deno run -A examples/postgres/transactions.ts
//   curl -d '["beans", "poles"]' http://127.0.0.1:8000
// deno-lint-ignore-file no-import-prefix -- the driver stays out of the library's own configuration

import postgres from "npm:postgres@4.3.0";
import * as Context from "effect/Context";
import { App, Bean } from "@beanpole/core";
import { serve, type Server } from "@beanpole/core/http";
import { databaseUrl } from "./url.ts";

export class Pool extends Context.Service<Pool, postgres.Sql>()("Pool") {}
export class Tx extends Context.Service<Tx, postgres.ReservedSql>()("Tx") {}
export class Http extends Context.Service<Http, Server>()("Http") {}

const tx = Bean.make(Tx, {
  lifetime: "scoped",
  needs: { pool: Pool },
  async acquire({ pool }, { defer }) {
    const connection = await pool.reserve();
    defer(() => connection.release());
    return connection;
  },
  init: (tx) => tx`BEGIN`,
  release: (tx, _, { exit }) => exit._tag === "Success" ? tx`COMMIT` : tx`ROLLBACK`,
});

export function ordering(url: string, port: number) {
  const pool = Bean.make(Pool, {
    acquire: () => postgres(url, { connection: { application_name: "beanpole-example" }, onnotice() {} }),
    init: (sql) => sql`CREATE TABLE IF NOT EXISTS orders (item text NOT NULL CHECK (item <> ''))`,
    release: (sql) => sql.end({ timeout: 5 }),
  });
  const http = serve(Http, {
    hostname: "127.0.0.1",
    port,
    async handler(request, _, scope) {
      const items: string[] = await request.json();
      const tx = await scope.resolve(Tx);
      for (const item of items) await tx`INSERT INTO orders VALUES (${item})`;
      // A scope ends after its response. Ending it here means that the answer is sent only after the commit.
      await scope.close();
      return new Response(null, { status: 201 });
    },
  });
  return [http, tx, pool];
}

if (import.meta.main) await App.run(ordering(databaseUrl(), 8000));
