// Three scoped beans, through a provider.
//   beanpole.mjs <transaction|hook|fastify> [unguarded]

import process from "node:process";
import { App, Bean } from "@beanpole/core";
import { guardPg } from "@beanpole/core/sql";
import { announce, commit, inTransaction, makePool, makeRepo, makeService } from "./work.mjs";

const kind = process.argv[2];
const guard = process.argv[3] === "unguarded" ? (pool) => pool : guardPg;
const pool = Bean.define("pool", { acquire: () => guard(makePool()), release: (pool) => pool.end() });

const tx = kind !== "hook"
  ? Bean.transaction("tx", { needs: { pool }, run: ({ pool }, work) => inTransaction(pool, work) })
  : Bean.define("tx", {
    lifetime: "scoped",
    needs: { pool },
    acquire: async ({ pool }, { use }) => use(await pool.connect(), (client) => client.release()),
    init: (tx) => tx.query("BEGIN"),
    commit,
    release: (tx, _, { exit }) => exit._tag === "Failure" && tx.query("ROLLBACK"),
  });
const repo = Bean.define("repo", { lifetime: "scoped", needs: { tx }, acquire: ({ tx }) => makeRepo(tx) });
const service = Bean.define("service", {
  lifetime: "scoped",
  needs: { repo },
  acquire: ({ repo }) => makeService(repo),
});
const needs = { service: Bean.provider(service) };

const web = kind === "fastify"
  ? (await import("@beanpole/core/node")).serveNode("web", {
    needs,
    listen: { host: "127.0.0.1", port: 0 },
    async server({ service }) {
      const fastify = (await import("fastify")).default().get("/", async () => (await service()).greet());
      await fastify.ready();
      return fastify.server;
    },
  })
  : (await import("@beanpole/core/http")).serve("web", {
    needs,
    listen: { hostname: "127.0.0.1", port: 0 },
    handler: async (_, { service }) => new Response(await (await service()).greet()),
  });

await App.run([pool, tx, repo, service, web], {
  logger: false,
  main(app, signal) {
    announce(app.get(web).addr.port);
    return new Promise((resolve) => signal.addEventListener("abort", resolve));
  },
});
