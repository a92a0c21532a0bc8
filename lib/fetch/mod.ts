/**
 * A `fetch` handler as a bean, for a port that a host such as `deno serve`, Vite, Bun or workerd owns. It has a scope
 * for each request, a commit before each answer, and a drain.
 *
 * @module
 */

export { CurrentRequest } from "./request.ts";
export { scopeOf, serveFetch } from "./serve.ts";
export type { RequestScope } from "../types/server.ts";
export type { FetchServer, ServeFetchSpec } from "./serve.ts";
// A module that imports only this entry point needs these types to declare a server that it exports.
export type { Bean } from "../app/internal.ts";
export type { Key as BeanKey, Service as InputKey } from "../types/effect.ts";
export type { Named } from "../types/needs.ts";
