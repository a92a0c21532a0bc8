/**
 * A `node:http` server, such as Express's or Fastify's, as a bean: with a scope for each request, a commit before
 * each answer, and a stop that drops nothing. For Node, Deno and Bun.
 *
 * @module
 */

export { CurrentNodeRequest, scopeOf, serveNode } from "./serve.ts";
export type { RequestScope } from "../types/server.ts";
export type { NodeServer, ServeNodeSpec } from "./serve.ts";
// So that the declarations of a module that imports only this one can name a server's type.
export type { Bean } from "../app/internal.ts";
export type { Key as BeanKey, Service as InputKey } from "../types/effect.ts";
export type { Named } from "../types/needs.ts";
