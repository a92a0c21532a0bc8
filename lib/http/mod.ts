/**
 * `Deno.serve` as a bean, with a scope for each request and a stop that drops nothing. For Deno only.
 *
 * @module
 */

export { CurrentRequest } from "../fetch/request.ts";
export { scopeOf, serve } from "./serve.ts";
export type { RequestScope } from "./exchange.ts";
export type { Server, ServeSpec } from "./serve.ts";
// A module that imports only this entry point needs these types to declare a server that it exports.
export type { Bean } from "../app/internal.ts";
export type { Key as BeanKey, Service as InputKey } from "../types/effect.ts";
export type { Named } from "../types/needs.ts";
