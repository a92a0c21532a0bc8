import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import { describeValue } from "../../1_definitions/describe.ts";
import { inScope } from "../../3_engine/ambient.ts";
import { isThenable, type Outcome } from "../../3_engine/call.ts";
import { closeScope, cutScope } from "../../3_engine/close.ts";
import type { ScopeContainer } from "../../3_engine/container.ts";
import { abortError } from "../../3_engine/failures.ts";
import type { Instance } from "../../3_engine/instance.ts";
import { emitFailures } from "../../3_engine/observe.ts";
import type { Roster } from "../../3_engine/roster.ts";
import { jobError, runJob } from "../../4_app/access.ts";
import { openScope, ScopeHandle, supply } from "../../4_app/scope.ts";
import { bodyOf, socketOf } from "./response.ts";
import type { RequestScope } from "./serve.ts";

export const REQUEST = "CurrentRequest";

export type Handler = (request: Request, scope: RequestScope) => unknown;

/** What an exchange knows of its server. */
export interface Traffic {
  readonly bean: Instance;
  readonly state: "serving" | "leaving" | "draining" | "shut";
  readonly exchanges: Roster<Exchange>;
  changed(): void;
}

const notAResponse = (found: string): TypeError =>
  new TypeError(`Cannot answer the request: the handler must return a Response, but returned ${found}`);

function report(bean: Instance, cause: unknown): void {
  emitFailures(bean.container.app, [{ bean: bean.name, step: "request", cause }]);
}

export function serverError(bean: Instance, cause: unknown): Response {
  report(bean, cause);
  return new Response("Internal Server Error", { status: 500 });
}

/** Deno reads these when first asked, and can no longer once the response or an upgrade has been made. */
const keep = ({ url, method, headers }: Request): unknown => [url, method, headers.keys().next()];

class Handle extends ScopeHandle implements RequestScope {
  readonly #exchange: Exchange;

  constructor(scope: ScopeContainer, exchange: Exchange) {
    super(scope);
    this.#exchange = exchange;
  }

  override get resolve(): RequestScope["resolve"] {
    this.#exchange.supplyRequest();
    return super.resolve;
  }

  get draining(): AbortSignal {
    return this.#exchange.draining.signal;
  }
}

/** One request with its scope, from its arrival until the last of its response. */
export class Exchange {
  readonly #traffic: Traffic;
  readonly #request: Request;
  readonly #info: Deno.ServeHandlerInfo;
  readonly #scope: ScopeContainer;
  previous: Exchange | undefined;
  next: Exchange | undefined;
  #exit: Outcome = Exit.void;
  #supplied = false;
  #draining: AbortController | undefined;
  /** Stops reading the handler's stream. */
  #dropBody: (() => void) | undefined;

  constructor(traffic: Traffic, request: Request, info: Deno.ServeHandlerInfo) {
    this.#traffic = traffic;
    this.#request = request;
    this.#info = info;
    const scope = this.#scope = openScope(
      traffic.bean.container.app,
      undefined,
      (scope) => new Handle(scope, this),
    );
    scope.use = "working";
    traffic.exchanges.add(this);
  }

  get draining(): AbortController {
    return this.#draining ??= new AbortController();
  }

  /** Most handlers never resolve anything, so the scope gets its input only when one is about to. */
  supplyRequest(): void {
    if (this.#supplied || this.#scope.exit) return;
    this.#supplied = true;
    supply(this.#scope, REQUEST, this.#request);
  }

  answer(handler: Handler): Response | Promise<Response> {
    const scope = this.#scope;
    if (this.#request.headers.has("upgrade")) keep(this.#request);
    return inScope(scope, () => {
      try {
        const result = handler(this.#request, scope.handle as RequestScope);
        if (Effect.isEffect(result)) {
          return runJob(scope.app, result).then((exit) =>
            exit._tag === "Success" ? this.#send(exit.value) : this.#fail(jobError(scope.app, exit.cause))
          );
        }
        if (!isThenable(result)) return this.#send(result);
        return Promise.resolve(result).then((response) => this.#send(response), (cause) => this.#fail(cause));
      } catch (cause) {
        return this.#fail(cause);
      }
    });
  }

  askToEnd(): void {
    this.draining.abort(abortError("the server is stopping"));
  }

  cut(): void {
    this.askToEnd();
    this.#dropBody?.();
    cutScope(this.#scope, () => this.#end());
  }

  #fail(cause: unknown): Response {
    this.#exit = Exit.die(cause);
    return this.#send(serverError(this.#traffic.bean, cause));
  }

  #send(response: unknown): Response {
    if (!(response instanceof Response)) return this.#fail(notAResponse(describeValue(response)));
    const body = bodyOf(response);
    if (body === "used") return this.#fail(notAResponse("one whose body has been read"));
    if (response.type === "error") return this.#fail(notAResponse("Response.error()"));
    const { status } = response;
    const socket = status === 101 ? socketOf(response) : undefined;
    if (socket) return this.#follow(socket), response;

    // A framework catches what its routes throw and answers 500, and that must not commit a transaction either.
    if (status >= 500 && this.#exit._tag === "Success") {
      this.#exit = Exit.fail(new Error(`the response had status ${status}`));
    }
    let sent = response;
    try {
      if (body === "stream") sent = new Response(this.#relay(response), response);
    } catch (cause) {
      return this.#fail(cause);
    }
    if (this.#traffic.state !== "serving" && status !== 101) sent = closingConnection(sent);
    if (this.#traffic.state === "shut") this.#dropBody?.();
    // A scope with nothing in it has no reason to outlast a body that is already whole.
    if (body === "buffered" && this.#scope.instances.isEmpty) this.#end();
    else keep(this.#request), this.#info.completed.then(() => this.#end(), () => this.#end(Exit.interrupt()));
    return sent;
  }

  #onDrain(action: () => void): void {
    const { signal } = this.draining;
    if (signal.aborted) action();
    else signal.addEventListener("abort", action);
  }

  #follow(socket: WebSocket): void {
    socket.addEventListener("error", () => this.#end(Exit.interrupt()));
    socket.addEventListener("close", () => this.#end());
    const goAway = (): void => socket.close(1001, "the server is stopping");
    this.#onDrain(() =>
      socket.readyState === WebSocket.CONNECTING ? socket.addEventListener("open", goAway) : goAway()
    );
  }

  /** Passes a streamed body on, to learn how it ends and to be able to end it. */
  #relay(response: Response): ReadableStream<Uint8Array> {
    const reader = response.body!.getReader();
    const drop = this.#dropBody = (reason?: unknown): void => void reader.cancel(reason).catch(() => {});
    // An event stream has no end to wait for, and its client reconnects. Cancelling the source closes the relay.
    if (/^text\/event-stream/i.test(response.headers.get("content-type") ?? "")) this.#onDrain(drop);
    let sent = 0;
    const length = Number(response.headers.get("content-length") ?? NaN);
    let cancelled = false;
    return new ReadableStream({
      pull: async (controller) => {
        try {
          const chunk = await inScope(this.#scope, () => reader.read());
          if (cancelled) return;
          if (chunk.done) return this.#traffic.state === "shut" ? undefined : controller.close();
          sent += chunk.value.length;
          controller.enqueue(chunk.value);
        } catch (cause) {
          this.#exit = Exit.die(cause);
          report(this.#traffic.bean, cause);
          controller.error(cause);
        }
      },
      cancel: (reason) => {
        cancelled = true;
        const whole = this.#request.method === "HEAD" || sent === length;
        if (!whole && this.#exit._tag === "Success") this.#exit = Exit.interrupt();
        drop(reason);
      },
    }, { highWaterMark: 0 });
  }

  #end(exit: Outcome = this.#exit): void {
    const scope = this.#scope;
    // A handler that closed its own scope has been told how that went.
    const ours = scope.exit === undefined || scope.use === "cut";
    const done = (): void => {
      const traffic = this.#traffic;
      if (!traffic.exchanges.delete(this)) return;
      if (ours) emitFailures(scope.app, scope.failures.filter(({ step }) => step !== "fork"));
      traffic.changed();
    };
    if (scope.instances.isEmpty) closeScope(scope, exit, done);
    else inScope(scope, () => closeScope(scope, exit, done));
  }
}

/** Tells a keep-alive client to take its next request elsewhere. The headers of a fetched response are frozen. */
function closingConnection(response: Response): Response {
  try {
    response.headers.set("connection", "close");
    return response;
  } catch {
    return closingConnection(new Response(response.body, response));
  }
}
