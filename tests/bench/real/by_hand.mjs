import process from "node:process";
import { announce, inTransaction, makePool, makeRepo, makeService } from "./work.mjs";

const pool = makePool();
Deno.serve(
  { hostname: "127.0.0.1", port: 0, onListen: ({ port }) => announce(port) },
  async () => new Response(await inTransaction(pool, (tx) => makeService(makeRepo(tx)).greet())),
);
process.on("SIGTERM", () => process.exit());
