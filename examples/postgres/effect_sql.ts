// PostgreSQL through @effect/sql-pg, whose layer becomes a bean.
//   DATABASE_URL=postgres://... deno run -A examples/postgres/effect_sql.ts
// deno-lint-ignore-file no-import-prefix -- the driver stays out of the library's own configuration

import { PgClient } from "npm:@effect/sql-pg@4.2.1";
import * as Effect from "effect/Effect";
import * as Redacted from "effect/Redacted";
import { SqlClient } from "effect/sql/SqlClient";
import { App, Bean } from "@beanpole/core";
import { databaseUrl } from "./url.ts";

/** Lines that are gathered in memory, and written in one transaction when the app stops. */
export const audit = Bean.define("audit", {
  needs: { sql: SqlClient },
  acquire: (): string[] => [],
  init: (_, { sql }) => sql`CREATE TABLE IF NOT EXISTS audit (line text NOT NULL)`,
  stop: (lines, { sql }) =>
    sql.withTransaction(Effect.forEach(lines.splice(0), (line) => sql`INSERT INTO audit VALUES (${line})`)),
});

export function auditing(url: string) {
  const client = PgClient.layer({ url: Redacted.make(url), applicationName: "beanpole-example" });
  return [audit, Bean.fromLayer(client, { provides: [SqlClient] })];
}

if (import.meta.main) {
  await App.run(auditing(databaseUrl()), { main: (app) => app.get(audit).push("the job ran") });
}
