import type * as http from "node:http";
import type * as http2 from "node:http2";
import * as Context from "effect/Context";
import type { Bean } from "../app/internal.ts";
import { describeValue } from "../errors/describe.ts";
import {
  aFunction,
  anIntegerUpTo,
  aString,
  check,
  fieldProblem,
  isRecord,
  orFunction,
  type Rule,
} from "../errors/validate.ts";
import { fieldValue, serverBean } from "../server/bean.ts";
import { scopeOfRequest } from "../server/exchange.ts";
import type { HookContext } from "../types/bean.ts";
import type * as Fx from "../types/effect.ts";
import type { Deps, Named, Needs, RequiredBy } from "../types/needs.ts";
import type { RequestScope } from "../types/server.ts";
import { NODE_REQUEST } from "./event_exchange.ts";
import { NodeListener, ONLY_STREAMS, onlyHearsStreams } from "./listener.ts";

/** @internal */
export type HttpServer = http.Server | http2.Http2Server | http2.Http2SecureServer;
/** @internal */
export type HttpRequest = http.IncomingMessage;
/** @internal */
export type Http2Request = http2.Http2ServerRequest;
/** @internal */
export type HttpResponse = http.ServerResponse;

/** The value of a `serveNode` bean. */
export interface NodeServer {
  /** Where it listens, while it runs. */
  readonly addr: { readonly address: string; readonly family: string; readonly port: number } | undefined;
}

/** @internal */
export type NodeAddress = { readonly port: number; readonly host?: string };

/** What `serveNode` takes. */
export interface ServeNodeSpec<N extends Needs> {
  /** The singletons that `server` and `listen` get as `deps`. */
  readonly needs?: N;
  /** Makes a server that is not yet listening, at each start. What it gives to `ctx` is cleaned up after the drain. */
  readonly server: (deps: Deps<N>, ctx: HookContext) => HttpServer | PromiseLike<HttpServer>;
  /** `{ port, host }`, or a function that gives them at each start. Port 0 picks a free one. */
  readonly listen: NodeAddress | ((deps: Deps<N>) => NodeAddress | PromiseLike<NodeAddress>);
  /** Answers `/livez`, and `/readyz` by the app's health. */
  readonly probes?: boolean;
  /** How long to go on serving once readiness fails. It counts towards `stopTimeout`. 0 by default. */
  readonly preStopDelay?: Fx.DurationInput | ((deps: Deps<N>) => Fx.DurationInput);
  /** The time that the server has to start, as on any bean. None by default. */
  readonly startTimeout?: Fx.DurationInput;
  /** The time for the drain. It takes the place of the app's `stopTimeout` for this server alone. */
  readonly stopTimeout?: Fx.DurationInput;
  /** Whether a request's `commit` hooks are to run. By default they do if the status is below 400. */
  readonly succeeded?: (response: HttpResponse) => boolean | PromiseLike<boolean>;
  /** Called when a listener throws or the commit fails. A `Response` that it gives is sent in the place of the bare 500. */
  readonly onError?: (
    cause: unknown,
    request: HttpRequest,
  ) => Response | undefined | void | PromiseLike<Response | undefined | void>;
}

/** What the key `CurrentNodeRequest` stands for in a list of requirements. */
export interface CurrentNodeRequest {
  /** The key's name. */
  readonly key: "CurrentNodeRequest";
}

/** The `IncomingMessage` that a scope belongs to. A `serveNode` bean declares it as an input. */
export const CurrentNodeRequest: Fx.Service<CurrentNodeRequest, HttpRequest> = Context.Service(NODE_REQUEST);

/**
 * The scope of a request, whatever the async context. After middleware that goes on in a driver's callback,
 * `(req, res, next) => scopeOf(req).run(next)` makes it the current scope again. It throws if the request has none.
 */
export function scopeOf(request: HttpRequest | Http2Request): RequestScope {
  return scopeOfRequest(
    request,
    "Pass Node's own request, which is request.raw in Fastify and ctx.req in Koa. " +
      "In a test, send it to the port of serveNode: inject() and supertest(app) go around that",
  );
}

const anAddress: Rule = (address) => {
  const problem = fieldProblem(address, { port: anIntegerUpTo(65535), host: aString }, ["port"]);
  return problem && `is wrong: ${problem}`;
};

const aNewServer: Rule = (server) => {
  if (!isRecord(server) || typeof server.listen !== "function" || typeof server.address !== "function") {
    return `is not a node:http server, but ${
      describeValue(server)
    }. Return createServer(app) for Express, and app.server for Fastify`;
  }
  if (onlyHearsStreams(server as unknown as http.Server)) return ONLY_STREAMS;
  return server.listening ? `is listening already. Leave that to "listen"` : undefined;
};

/**
 * A bean in `Phase.server` around a `node:http` server. It has the scopes, commit, probes and drain of `serve`.
 * Given a name, the bean is its own key.
 *
 * @example
 * ```ts
 * import { createServer } from "node:http";
 * import { App } from "@beanpole/core";
 * import { serveNode } from "@beanpole/core/node";
 *
 * const web = serveNode("web", {
 *   server: () => createServer((_, response) => response.end("hello")),
 *   listen: { host: "127.0.0.1", port: 0 },
 * });
 * await using app = await App.start([web]);
 * const response = await fetch(`http://127.0.0.1:${app.get(web).addr?.port}`);
 * console.log(await response.text());
 * ```
 */
export function serveNode<const Name extends string, N extends Needs = Record<never, never>>(
  name: Name,
  spec: ServeNodeSpec<N>,
):
  & Fx.Key<Named<Name, NodeServer>, NodeServer>
  & Bean<Named<Name, NodeServer> | CurrentNodeRequest, never, RequiredBy<N>>;
/** The same, for a key that was made elsewhere. */
export function serveNode<Id, N extends Needs = Record<never, never>>(
  key: Fx.Key<Id, { readonly addr?: { readonly port: number } }>,
  spec: ServeNodeSpec<N>,
): Bean<Id | CurrentNodeRequest, never, RequiredBy<N>>;
export function serveNode(key: unknown, spec: ServeNodeSpec<Needs>): unknown {
  return serverBean(key, spec, {
    rules: { server: aFunction, listen: orFunction(anAddress) },
    required: ["server", "listen"],
    input: NODE_REQUEST,
    async open(host, deps, ctx) {
      const address = await fieldValue<NodeAddress>("listen", spec.listen, deps, anAddress);
      const server = await spec.server(deps, ctx);
      ctx.signal.throwIfAborted();
      check("listen", `the result of "server"`, server, aNewServer);
      const listener = new NodeListener(host, spec.probes ?? false, server as http.Server, spec);
      await listener.listen(address);
      return listener;
    },
  });
}
