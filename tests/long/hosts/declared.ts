// What a user's library may export, with declarations.

import { createServer } from "node:http";
import { App, Bean, Processor } from "@beanpole/core";
import { CurrentRequest, scopeOf, serveFetch } from "@beanpole/core/fetch";
import { CurrentNodeRequest, serveNode } from "@beanpole/core/node";
import { testLifecycle } from "@beanpole/core/testing";

export const Tenant = Bean.key<string>()("Tenant");
export const Routes = Bean.group<string>()("Routes");
export const input = Bean.input(Tenant);
export const db = Bean.per(Tenant, Bean.define("db", { needs: { Tenant }, acquire: () => ({ size: 1 }) }));
export const tx = Bean.transaction("tx", { needs: { db }, run: ({ db }, work) => work(db) });
export const needs = {
  tx: Bean.provider(tx),
  routes: Bean.optional(Routes),
  CurrentRequest,
  CurrentNodeRequest,
};
export const web = serveFetch("web", {
  needs: { tx: needs.tx },
  handler: async (_request, { tx }, _scope, env: { name: string }) =>
    new Response(env.name + (await tx()).size),
});
export const node = serveNode("node", { server: () => createServer(), listen: { port: 0 } });
export const made = Bean.make(Tenant, { acquire: () => "acme" });
export const beans = [input, db, tx, web, node];
export const start = () => App.attach("app", beans, { logger: console });
export const served = async () => (await start()).get(web);
export const others = [Processor.intercept({ around: ({ proceed }) => proceed() }), scopeOf] as const;
export const layer = App.layer(beans);
export const register = () => testLifecycle("app", beans, { test: (_name, _fn) => {} });
