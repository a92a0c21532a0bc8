// The control: the notes service's routes on a bare Deno.serve, which shuts down gracefully on SIGTERM.

import { DatabaseSync } from "node:sqlite";
import { route } from "../../../examples/service/routes.ts";
import { SCHEMA } from "../../../examples/service/storage.ts";

using db = new DatabaseSync(`${Deno.env.get("DATA_DIR")}/notes.db`);
db.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL");
db.exec(SCHEMA[0].replace("TABLE", "TABLE IF NOT EXISTS"));

const server = Deno.serve(
  { hostname: "127.0.0.1", port: Number(Deno.env.get("PORT")) },
  (request) => request.url.endsWith("/readyz") ? new Response("ok") : route(request, db),
);
Deno.addSignalListener("SIGTERM", () => server.shutdown());
await server.finished;
