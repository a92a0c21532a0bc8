// A server under `App.run`, whose requests each build and release a chain of three scoped beans.

import { App, Bean } from "@beanpole/core";
import { serve } from "@beanpole/core/http";
import { acquire, announce, commit, release, served } from "./tally.ts";

const hooks = { lifetime: "scoped", acquire, release } as const;
const pool = Bean.define("pool", { acquire: () => ({}) });
const tx = Bean.define("tx", { needs: { pool }, ...hooks, commit });
const repo = Bean.define("repo", { needs: { tx }, ...hooks });
const user = Bean.define("user", { needs: { repo }, ...hooks });

const web = serve("web", {
  listen: { hostname: "127.0.0.1", port: 0 },
  needs: { user: Bean.provider(user) },
  handler: async (_, { user }) => new Response(served(await user())),
});

await App.run([pool, tx, repo, user, web], {
  logger: false,
  main(app, signal) {
    announce(app.get(web).addr!.port);
    return new Promise((resolve) => signal.addEventListener("abort", resolve));
  },
});
