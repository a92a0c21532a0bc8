import type { Bean } from "../app/internal.ts";
import { describeValue } from "../errors/describe.ts";
import { aFunction, isRecord, refuse } from "../errors/validate.ts";
import { serverBean } from "../server/bean.ts";
import { scopeOfRequest } from "../server/exchange.ts";
import type * as Fx from "../types/effect.ts";
import type { Deps, Named, Needs, RequiredBy, ServicesOf } from "../types/needs.ts";
import type { RequestScope } from "../types/server.ts";
import { ownResponse } from "./exchange.ts";
import { checkDeno } from "./internals.ts";
import { HostedListener } from "./listener.ts";
import { type CurrentRequest, REQUEST, WHICH_REQUESTS } from "./request.ts";

/** The value of a `serveFetch` bean. It is what `deno serve`, Bun and workerd take as a default export. */
export interface FetchServer<Extra extends unknown[] = []> {
  /** Answers a request. The answer is 503 while the bean is not running. The function needs no `this`. */
  readonly fetch: (request: Request, ...extra: [...Extra, ...unknown[]]) => Promise<Response>;
}

/** What `serveFetch` takes. */
export interface ServeFetchSpec<N extends Needs, Extra extends unknown[] = []> {
  /** The singletons and providers that `handler` gets as `deps`. */
  readonly needs?: N;
  /** Answers a request. `extra` is what else the host passed, such as `env`. If it throws, the client gets a bare 500. */
  readonly handler: (
    request: Request,
    deps: Deps<N>,
    scope: RequestScope,
    ...extra: Extra
  ) => Response | PromiseLike<Response> | Fx.Effect<Response, unknown, NoInfer<ServicesOf<N>>>;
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
   * place of the bare 500. If it throws, the host gets that error. The scope fails in every case.
   */
  readonly onError?: (
    cause: unknown,
    request: Request,
  ) => Response | undefined | void | PromiseLike<Response | undefined | void>;
}

/** The scope of a request, whatever the async context. It throws if the request has none. */
export function scopeOf(request: Request): RequestScope {
  return scopeOfRequest(request, WHICH_REQUESTS);
}

/**
 * `serve` without a port, on every runtime: a bean in `Phase.server` whose value has the `fetch` for a host to call. It
 * has the scopes, commit, probes and drain of `serve`. The bean is its own key.
 *
 * @example
 * ```ts
 * import { App } from "@beanpole/core";
 * import { serveFetch } from "@beanpole/core/fetch";
 *
 * const web = serveFetch("web", { handler: () => new Response("hello") });
 * await using app = await App.start([web]);
 * const response = await app.get(web).fetch(new Request("http://localhost/"));
 * console.log(await response.text());
 * ```
 */
export function serveFetch<
  const Name extends string,
  N extends Needs = Record<never, never>,
  Extra extends unknown[] = [],
>(
  name: Name,
  spec: ServeFetchSpec<N, Extra>,
):
  & Fx.Key<Named<Name, FetchServer<Extra>>, FetchServer<Extra>>
  & Bean<Named<Name, FetchServer<Extra>> | CurrentRequest, never, RequiredBy<N>> {
  const { handler, succeeded, onError, probes = false } = (spec ?? {}) as unknown as ServeFetchSpec<
    Needs,
    unknown[]
  >;
  return serverBean(name, spec, {
    rules: { handler: aFunction },
    required: ["handler"],
    input: REQUEST,
    value(running): FetchServer {
      const fetch: FetchServer["fetch"] = async (request, ...extra) => {
        if (!isRecord(request) || !("bodyUsed" in request)) {
          refuse("answer a request", `"fetch" takes a Request, but got ${describeValue(request)}`);
        }
        return await (running() as HostedListener | undefined)?.fetch(request, extra) ?? ownResponse(503);
      };
      // `Deno.serve` passes only as many arguments as a handler declares.
      return { fetch: Object.defineProperty(fetch, "length", { value: 2 }) };
    },
    open(host, deps) {
      checkDeno();
      return new HostedListener(host, probes, {
        handler: (request, scope, extra) => handler(request, deps, scope, ...extra),
        succeeded,
        onError,
      });
    },
  });
}
