import * as Context from "effect/Context";
import { serverHost, toBean } from "../app/internal.ts";
import { inputDefinition } from "../bean/definition.ts";
import { Phase } from "../bean/phase.ts";
import { fromSpec, SPEC_RULES } from "../bean/spec.ts";
import { quote } from "../errors/describe.ts";
import {
  aBoolean,
  aDuration,
  aFunction,
  anIntegerUpTo,
  checkFields,
  checkKey,
  rule,
  toMillis,
} from "../errors/validate.ts";
import type { Bean, BeanSpec, Deps, Needs } from "../types/bean.ts";
import type * as Fx from "../types/effect.ts";
import { REQUEST, type RequestScope } from "./exchange.ts";
import { Listener } from "./listener.ts";

/** The value of a `serve` bean. */
export interface Server {
  /** Where it listens, while it runs. */
  readonly addr: Deno.NetAddr | undefined;
}

/** What `serve` takes. */
export interface ServeSpec<N extends Needs> {
  /** The singletons that the handler gets as `deps`. */
  readonly needs?: N;
  /** Answers a request. If it throws, the client gets a bare 500 and `onEvent` gets the error. */
  readonly handler: (
    request: Request,
    deps: Deps<N>,
    scope: RequestScope,
  ) => Response | PromiseLike<Response> | Fx.Effect<Response, unknown, NoInfer<N[keyof N]["Identifier"]>>;
  /** 8000 by default. 0 picks a free port at each start. */
  readonly port?: number;
  /** `"0.0.0.0"` by default. */
  readonly hostname?: string;
  /** Answers `/livez` and `/readyz`. */
  readonly probes?: boolean;
  /** How long to go on serving once readiness fails. It counts towards `stopTimeout`. 0 by default. */
  readonly preStopDelay?: Fx.DurationInput;
}

/** What the key `CurrentRequest` stands for in a list of requirements. */
export interface CurrentRequest {
  /** The key's name. */
  readonly key: "CurrentRequest";
}

/** The request that a scope belongs to. A `serve` bean declares it as an input, so scoped beans can need it. */
export const CurrentRequest: Fx.Service<CurrentRequest, Request> = Context.Service(REQUEST);

const RULES = {
  needs: SPEC_RULES.needs,
  handler: aFunction,
  port: anIntegerUpTo(65535),
  hostname: rule("a string", (hostname) => typeof hostname === "string"),
  probes: aBoolean,
  preStopDelay: aDuration,
};

/**
 * A bean in `Phase.server` around `Deno.serve`. Each request has a scope, which ends when its response does.
 *
 * To stop, it fails readiness, keeps serving for `preStopDelay`, lets requests in flight finish, ends event
 * streams and WebSockets, and cuts what is left at `stopTimeout`.
 *
 * @example
 * ```ts
 * import * as Context from "effect/Context";
 * import { App } from "@beanpole/core";
 * import { serve, type Server } from "@beanpole/core/http";
 *
 * class Http extends Context.Service<Http, Server>()("Http") {}
 *
 * const http = serve(Http, { hostname: "127.0.0.1", port: 0, handler: () => new Response("hello") });
 * await using app = await App.start([http]);
 * const response = await fetch(`http://127.0.0.1:${app.get(Http).addr?.port}`);
 * console.log(await response.text());
 * ```
 */
export function serve<Id, N extends Needs = Record<never, never>>(
  key: Fx.Key<Id, Partial<Server>>,
  spec: ServeSpec<N>,
): Bean<Id | CurrentRequest, never, N[keyof N]["Identifier"]> {
  checkFields(`define server ${quote(checkKey("define a server", key).key)}`, spec, RULES, ["handler"]);
  const { needs, handler, port = 8000, hostname = "0.0.0.0", probes = false, preStopDelay = 0 } = spec;
  const listeners = new WeakMap<Server, Listener>();
  const hooks: BeanSpec<Server, N> = {
    needs,
    phase: Phase.server,
    acquire() {
      const server: Server = {
        get addr() {
          return listeners.get(server)?.addr;
        },
      };
      return server;
    },
    start(self, deps, ctx) {
      const listener = new Listener(
        serverHost(ctx),
        { port, hostname, probes },
        (request, scope) => handler(request, deps, scope),
      );
      listeners.set(self, listener);
      ctx.defer(() => {
        listeners.delete(self);
        return listener.finished;
      });
    },
    stop: (self, _, { signal }): unknown => listeners.get(self)!.drain(toMillis(preStopDelay), signal),
  };
  return toBean([fromSpec(key, hooks), inputDefinition(REQUEST)]);
}
