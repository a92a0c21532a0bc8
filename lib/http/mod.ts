/**
 * `Deno.serve` as a bean, with a scope for each request and a stop that drops nothing. For Deno only.
 *
 * @module
 */

export { CurrentRequest } from "../fetch/request.ts";
export { scopeOf, serve } from "./serve.ts";
export type { RequestScope } from "./exchange.ts";
export type { Server, ServeSpec } from "./serve.ts";
