import * as Context from "effect/Context";
import type * as Fx from "../types/effect.ts";

export const REQUEST = "CurrentRequest";

/** The type that stands for the key `CurrentRequest` in a bean's requirements. */
export interface CurrentRequest {
  /** The key's name. */
  readonly key: "CurrentRequest";
}

/** The request that a scope belongs to. `serve` and `serveFetch` declare it as an input, so scoped beans can need it. */
export const CurrentRequest: Fx.Service<CurrentRequest, Request> = Context.Service(REQUEST);

export const WHICH_REQUESTS =
  "Pass the very Request that the handler was given, which is c.req.raw in Hono. " +
  "In a test, send it to the server and not to the router";
