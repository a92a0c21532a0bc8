// A SQLite file for each tenant, opened on first use and closed when idle.
//   deno run -A examples/tenants.ts
//   curl -d 'buy twine' http://127.0.0.1:8000/acme

import { DatabaseSync } from "node:sqlite";
import { App, Bean } from "@beanpole/core";
import { CurrentRequest, serve } from "@beanpole/core/http";

export const config = Bean.define("config", {
  acquire: () => ({ dir: ".data/tenants", port: 8000, tenants: ["acme", "globex"] }),
  init: ({ dir }) => Deno.mkdir(dir, { recursive: true }),
});

class NotFound extends Error {}

/** It gives the list's own string, so nothing that a client wrote reaches a path. */
const tenant = Bean.define("tenant", {
  lifetime: "scoped",
  needs: { config, request: CurrentRequest },
  acquire({ config, request }) {
    const known = config.tenants.find((name) => new URL(request.url).pathname === `/${name}`);
    if (known === undefined) throw new NotFound();
    return known;
  },
});

const db = Bean.per(
  tenant,
  Bean.define("db", {
    needs: { config, tenant },
    acquire: ({ config, tenant }) => new DatabaseSync(`${config.dir}/${tenant}.db`),
    init: (db) => db.exec("CREATE TABLE IF NOT EXISTS notes (text)"),
  }),
  { idle: "1 minute", max: 100 },
);

export const web = serve("web", {
  needs: { config, db: Bean.provider(db) },
  listen: ({ config }) => ({ hostname: "127.0.0.1", port: config.port }),
  async handler(request, deps) {
    try {
      const db = await deps.db();
      if (request.method === "POST") db.prepare("INSERT INTO notes VALUES (?)").run(await request.text());
      return Response.json(db.prepare("SELECT text FROM notes").all().map(({ text }) => text));
    } catch (error) {
      if (error instanceof NotFound) return new Response("There is no such tenant", { status: 404 });
      throw error;
    }
  },
});

export const beans = [config, tenant, db, web];
if (import.meta.main) await App.run(beans);
