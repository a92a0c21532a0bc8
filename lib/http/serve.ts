import type { Bean } from "../app/internal.ts";
import { describeValue, quote } from "../errors/describe.ts";
import {
  aFunction,
  anIntegerUpTo,
  aString,
  fieldProblem,
  isRecord,
  orFunction,
  type Rule,
} from "../errors/validate.ts";
import { type CurrentRequest, REQUEST, WHICH_REQUESTS } from "../fetch/request.ts";
import { fieldValue, serverBean } from "../server/bean.ts";
import { scopeOfRequest } from "../server/exchange.ts";
import type * as Fx from "../types/effect.ts";
import type { Deps, Named, Needs, RequiredBy, ServicesOf } from "../types/needs.ts";
import type { RequestScope } from "./exchange.ts";
import { DenoListener } from "./listener.ts";

/** The value of a `serve` bean. On a Unix socket it is a `Server<Deno.UnixAddr>`. */
export interface Server<Address extends Deno.Addr = Deno.NetAddr> {
  /** The address that the server listens on, or `undefined` while it is not running. */
  readonly addr: Address | undefined;
}

/**
 * The options of `Deno.serve`, except those that `serve` sets itself.
 *
 * @internal
 */
export type ListenOptions =
  | (Omit<Deno.ServeTcpOptions, "signal" | "onError"> & Partial<Deno.TlsCertifiedKeyPem>)
  | Omit<Deno.ServeUnixOptions, "signal" | "onError">;

/** What `serve` takes. */
export interface ServeSpec<N extends Needs> {
  /** The singletons that `handler` and `listen` get as `deps`. */
  readonly needs?: N;
  /** Answers a request. If it throws, the client gets a bare 500 and `onEvent` gets the error. */
  readonly handler: (
    request: Request,
    deps: Deps<N>,
    scope: RequestScope,
  ) => Response | PromiseLike<Response> | Fx.Effect<Response, unknown, NoInfer<ServicesOf<N>>>;
  /** 8000 by default. 0 picks a free port at each start. */
  readonly port?: number;
  /** `"0.0.0.0"` by default. */
  readonly hostname?: string;
  /** Any of `Deno.serve`'s options, such as `cert` and `key` or a Unix `path`, or a function that gives them at each start. */
  readonly listen?: ListenOptions | ((deps: Deps<N>) => ListenOptions | PromiseLike<ListenOptions>);
  /** Whether to answer `/livez` and `/readyz`. The answer to `/readyz` follows the app's health. */
  readonly probes?: boolean;
  /** How long to keep serving after readiness fails. This time counts towards `stopTimeout`. 0 by default. */
  readonly preStopDelay?: Fx.DurationInput | ((deps: Deps<N>) => Fx.DurationInput);
  /** The time that the server has to start, as on any bean. None by default. */
  readonly startTimeout?: Fx.DurationInput;
  /** The time for the drain. It takes the place of the app's `stopTimeout` for this server alone. */
  readonly stopTimeout?: Fx.DurationInput;
  /** Whether to run a request's `commit` hooks. By default they run if the status is below 400. */
  readonly succeeded?: (response: Response) => boolean | PromiseLike<boolean>;
  /**
   * Called with the error when the handler throws or the commit fails. A `Response` that it returns is sent in the
   * place of the bare 500. If it throws, the bare 500 is sent. The scope fails in every case.
   */
  readonly onError?: (
    cause: unknown,
    request: Request,
  ) => Response | undefined | void | PromiseLike<Response | undefined | void>;
}

/** The scope of a request, whatever the async context. It throws if the request has none. */
export function scopeOf(request: Request): RequestScope {
  return scopeOfRequest(request, WHICH_REQUESTS) as RequestScope;
}

const ADDRESS_RULES = { port: anIntegerUpTo(65535), hostname: aString };

const anOptionsRecord: Rule = (options) => {
  if (!isRecord(options)) return `must be an object such as { port: 8000 }, but is ${describeValue(options)}`;
  const taken = ["signal", "onError", "handler"].find((name) => options[name] !== undefined);
  if (taken) {
    return `has ${
      quote(taken)
    }, which serve sets itself. Use app.stop, or the fields "onError" and "handler"`;
  }
  if ("host" in options) return `has "host", which Deno would ignore. Did you mean "hostname"?`;
  const problem = fieldProblem({ port: options.port, hostname: options.hostname }, ADDRESS_RULES);
  return problem && `is wrong: ${problem}`;
};

/**
 * A bean in `Phase.server` around `Deno.serve`. Each request has a scope, which commits before the response is
 * sent and ends when the response does. If it is given a name, the bean is its own key.
 *
 * To stop, the server fails readiness, keeps serving for `preStopDelay`, lets requests in flight finish, ends event
 * streams and WebSockets, and aborts what is left at `stopTimeout`.
 *
 * @example
 * ```ts
 * import { App } from "@beanpole/core";
 * import { serve } from "@beanpole/core/http";
 *
 * const web = serve("web", { hostname: "127.0.0.1", port: 0, handler: () => new Response("hello") });
 * await using app = await App.start([web]);
 * const response = await fetch(`http://127.0.0.1:${app.get(web).addr?.port}`);
 * console.log(await response.text());
 * ```
 */
export function serve<const Name extends string, N extends Needs = Record<never, never>>(
  name: Name,
  spec: ServeSpec<N>,
): Fx.Key<Named<Name, Server>, Server> & Bean<Named<Name, Server> | CurrentRequest, never, RequiredBy<N>>;
/** `serve` for a key that was made elsewhere. */
export function serve<Id, N extends Needs = Record<never, never>>(
  key: Fx.Key<Id, Partial<Server<Deno.Addr>>>,
  spec: ServeSpec<N>,
): Bean<Id | CurrentRequest, never, RequiredBy<N>>;
export function serve(key: unknown, spec: ServeSpec<Needs>): unknown {
  return serverBean(key, spec, {
    rules: { handler: aFunction, ...ADDRESS_RULES, listen: orFunction(anOptionsRecord) },
    required: ["handler"],
    input: REQUEST,
    async open(host, deps, { signal }) {
      const { handler, succeeded, onError, listen = {}, probes = false } = spec;
      const given = await fieldValue<Deno.ServeTcpOptions>("listen", listen, deps, anOptionsRecord);
      const { port = spec.port ?? 8000, hostname = spec.hostname ?? "0.0.0.0" } = given;
      const options = "path" in given ? given : { ...given, port, hostname };
      signal.throwIfAborted();
      return new DenoListener(host, probes, options, {
        handler: (request, scope) => handler(request, deps, scope),
        succeeded,
        onError,
      });
    },
  });
}
