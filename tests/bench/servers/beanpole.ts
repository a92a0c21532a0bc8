// A server under `App.run`, whose requests each build and release a chain of three scoped beans.
//   beanpole.ts <empty|scoped|commit|node>

import { createServer } from "node:http";
import { App, Bean } from "@beanpole/core";
import { serve } from "@beanpole/core/http";
import { serveNode } from "@beanpole/core/node";
import { acquire, announce, commit, release, served } from "./tally.ts";

const [kind] = Deno.args;
const hooks = { lifetime: "scoped", acquire, release } as const;
const pool = Bean.define("pool", { acquire: () => ({}) });
const tx = Bean.define("tx", { needs: { pool }, ...hooks, commit: kind === "commit" ? commit : undefined });
const repo = Bean.define("repo", { needs: { tx }, ...hooks });
const user = Bean.define("user", { needs: { repo }, ...hooks });

const address = { hostname: "127.0.0.1", port: 0 };
const SERVERS = {
  empty: () => serve("web", { ...address, handler: () => new Response("hello") }),
  scoped: () =>
    serve("web", {
      ...address,
      handler: async (_request, _deps, scope) => new Response(served(await scope.resolve(user))),
    }),
  commit: () =>
    serve("web", {
      ...address,
      needs: { user: Bean.provider(user) },
      handler: async (_, { user }) => new Response(served(await user())),
    }),
  node: () =>
    serveNode("web", {
      listen: { host: "127.0.0.1", port: 0 },
      needs: { user: Bean.provider(user) },
      server: ({ user }) => createServer(async (_, response) => void response.end(served(await user()))),
    }),
};
const web = SERVERS[kind as "commit"]();

await App.run([pool, tx, repo, user, web], {
  logger: false,
  main(app, signal) {
    announce(app.get(web).addr!.port);
    return new Promise((resolve) => signal.addEventListener("abort", resolve));
  },
});
