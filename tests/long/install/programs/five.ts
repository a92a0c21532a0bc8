import { App, Bean } from "@beanpole/core";
import { Controller, Pool, Repo, Service } from "./classes.ts";

export const config = Bean.define("config", { acquire: () => ({ url: "postgres://db" }) });
export const pool = Bean.define("pool", {
  needs: { config },
  acquire: ({ config }) => new Pool(config.url),
  release: (pool) => pool.end(),
});
export const repo = Bean.define("repo", { needs: { pool }, acquire: ({ pool }) => new Repo(pool) });
const service = Bean.define("service", { needs: { repo }, acquire: ({ repo }) => new Service(repo) });
const api = Bean.define("api", { needs: { service }, acquire: ({ service }) => new Controller(service) });
await App.run([config, pool, repo, service, api], { main: (app) => console.log(app.get(api).describe()) });
