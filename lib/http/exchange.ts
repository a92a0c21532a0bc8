import * as Exit from "effect/Exit";
import {
  abortError,
  type LinkedSet,
  type Observable,
  type Outcome,
  ScopeHandle,
  type ServerHost,
  type UnitOfWork,
} from "../app/internal.ts";
import { describeValue } from "../errors/describe.ts";
import type { AppScope } from "../types/app.ts";
import { bodyOf, socketOf } from "./response.ts";

export const REQUEST = "CurrentRequest";

export type Handler = (request: Request, scope: RequestScope) => unknown;

/** The scope of one request. */
export interface RequestScope extends AppScope<unknown> {
  /** Aborts when the server wants long-lived work to end. A long poll or an endless stream should heed it. */
  readonly draining: AbortSignal;
}

/** What an exchange knows of its server. */
export interface Traffic extends Observable {
  readonly host: ServerHost;
  readonly state: "serving" | "leaving" | "draining" | "shut";
  readonly exchanges: LinkedSet<Exchange>;
}

const notAResponse = (found: string): TypeError =>
  new TypeError(`Cannot answer the request: the handler must return a Response, but returned ${found}`);

export function serverError(host: ServerHost, cause: unknown): Response {
  host.report(cause);
  return new Response("Internal Server Error", { status: 500 });
}

/** Deno reads these when first asked, and can no longer once the response or an upgrade has been made. */
const keep = ({ url, method, headers }: Request): unknown => [url, method, headers.keys().next()];

class Handle extends ScopeHandle implements RequestScope {
  readonly #exchange: Exchange;

  constructor(work: UnitOfWork, exchange: Exchange) {
    super(work);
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
  readonly #work: UnitOfWork;
  previous: Exchange | undefined;
  next: Exchange | undefined;
  #exit: Outcome = Exit.void;
  #draining: AbortController | undefined;
  /** Stops reading the handler's stream. */
  #dropBody: (() => void) | undefined;

  constructor(traffic: Traffic, request: Request, info: Deno.ServeHandlerInfo) {
    this.#traffic = traffic;
    this.#request = request;
    this.#info = info;
    this.#work = traffic.host.beginWork((work) => new Handle(work, this));
    traffic.exchanges.add(this);
  }

  get draining(): AbortController {
    return this.#draining ??= new AbortController();
  }

  /** Most handlers never resolve anything, so the scope gets its input only when one is about to. */
  supplyRequest(): void {
    this.#work.supply(REQUEST, this.#request);
  }

  answer(handler: Handler): Response | Promise<Response> {
    if (this.#request.headers.has("upgrade")) keep(this.#request);
    const work = this.#work;
    const respond = (exit: Outcome): Response =>
      exit._tag === "Success" ? this.#send(exit.value) : this.#fail(work.errorOf(exit.cause));
    const exit = work.run(() => handler(this.#request, work.handle as RequestScope));
    return exit instanceof Promise ? exit.then(respond) : respond(exit);
  }

  askToEnd(): void {
    this.draining.abort(abortError("the server is stopping"));
  }

  cut(): void {
    this.askToEnd();
    this.#dropBody?.();
    this.#end("cut");
  }

  #fail(cause: unknown): Response {
    this.#exit = Exit.die(cause);
    return this.#send(serverError(this.#traffic.host, cause));
  }

  #send(response: unknown): Response {
    if (!(response instanceof Response)) return this.#fail(notAResponse(describeValue(response)));
    const body = bodyOf(response);
    if (body === "used") return this.#fail(notAResponse("one whose body has been read"));
    if (response.type === "error") return this.#fail(notAResponse("Response.error()"));
    const { status } = response;
    const socket = status === 101 ? socketOf(response) : undefined;
    if (socket) {
      this.#follow(socket);
      return response;
    }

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
    if (body === "buffered" && this.#work.isEmpty) this.#end();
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
          const chunk = await this.#work.enter(() => reader.read());
          if (cancelled) return;
          if (chunk.done) return this.#traffic.state === "shut" ? undefined : controller.close();
          sent += chunk.value.length;
          controller.enqueue(chunk.value);
        } catch (cause) {
          this.#exit = Exit.die(cause);
          this.#traffic.host.report(cause);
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

  #end(exit: Outcome | "cut" = this.#exit): void {
    this.#work.end(exit, () => {
      if (this.#traffic.exchanges.delete(this)) this.#traffic.changed();
    });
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
