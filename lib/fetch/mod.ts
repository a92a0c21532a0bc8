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
// So that the declarations of a module that imports only this one can name a server's type.
export type { Bean } from "../app/internal.ts";
export type { Key as BeanKey, Service as InputKey } from "../types/effect.ts";
export type { Named } from "../types/needs.ts";
