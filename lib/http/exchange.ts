import type { Outcome, UnitOfWork } from "../app/internal.ts";
import { describeValue } from "../errors/describe.ts";
import { Exchange, ExchangeHandle, isEventStream, type Traffic } from "../server/exchange.ts";
import { OWN_BODIES } from "../server/listener.ts";
import type { AppScope } from "../types/app.ts";
import { bodyOf, socketOf, wantsUpgrade } from "./internals.ts";

export const REQUEST = "CurrentRequest";

/** The scope of one request. */
export interface RequestScope extends AppScope<unknown> {
  /** Aborts when the server wants long-lived work to end. A long poll or an endless stream should heed it. */
  readonly draining: AbortSignal;
  /** What `Deno.serve` knows of the connection, such as the client's address. */
  readonly info: Deno.ServeHandlerInfo;
}

export interface Routes {
  handler(request: Request, scope: RequestScope): unknown;
  readonly succeeded: ((response: Response) => boolean) | undefined;
}

const notAResponse = (found: string): TypeError =>
  new TypeError(`Cannot answer the request: the handler must return a Response, but returned ${found}`);

export const serverError = (): Response => new Response(OWN_BODIES[500], { status: 500 });

class Handle extends ExchangeHandle<DenoExchange> implements RequestScope {
  get info(): Deno.ServeHandlerInfo {
    return this.exchange.info;
  }
}

export class DenoExchange extends Exchange {
  readonly #request: Request;
  readonly #info: Deno.ServeHandlerInfo;
  readonly #routes: Routes;
  #remoteAddr: Deno.Addr | undefined;
  /** Stops reading the handler's stream. */
  #dropBody: (() => void) | undefined;
  #isWhole = false;

  constructor(traffic: Traffic, routes: Routes, request: Request, info: Deno.ServeHandlerInfo) {
    super(traffic, REQUEST, request);
    this.#routes = routes;
    this.#request = request;
    this.#info = info;
  }

  get info(): Deno.ServeHandlerInfo {
    const info = this.#info;
    return {
      remoteAddr: this.#remoteAddr ??= info.remoteAddr,
      get completed() {
        return info.completed;
      },
    };
  }

  answer(): Response | Promise<Response> {
    const { work } = this;
    if (wantsUpgrade(this.#request)) this.#keepRequest();
    return work.run(
      () => this.#routes.handler(this.#request, work.handle as RequestScope),
      (exit) => this.#respond(exit),
    );
  }

  override cut(): void {
    this.#dropBody?.();
    super.cut();
  }

  protected override makeHandle(work: UnitOfWork): RequestScope {
    return new Handle(work, this);
  }

  /** Deno reads these when first asked, and can no longer once the response or an upgrade has been made. */
  #keepRequest(): unknown {
    const { url, method, headers } = this.#request;
    this.#remoteAddr ??= this.#info.remoteAddr;
    // `get` reads one header, where `has` reads them all.
    return [url, method, headers.has("host")];
  }

  #respond(exit: Outcome): Response | Promise<Response> {
    if (exit._tag === "Failure") return this.#refuse(this.work.errorOf(exit.cause));
    const response = exit.value;
    if (!(response instanceof Response)) return this.#refuse(notAResponse(describeValue(response)));
    if (response.type === "error") return this.#refuse(notAResponse("Response.error()"));
    const body = bodyOf(response);
    if (body === "used") return this.#refuse(notAResponse("one whose body has been read"));
    try {
      const sent = body === "stream" ? new Response(this.#relay(response), response) : response;
      if (!this.judge(response.status, this.#routes.succeeded?.(response))) return this.#send(sent, body);
      return new Promise((resolve) =>
        this.work.commit((committed) => {
          if (!committed) this.#dropBody?.();
          resolve(committed ? this.#send(sent, body) : this.#send(serverError(), "buffered"));
        })
      );
    } catch (cause) {
      this.#dropBody?.();
      return this.#refuse(cause);
    }
  }

  #refuse(cause: unknown): Response {
    this.fail(cause);
    return this.#send(serverError(), "buffered");
  }

  #send(response: Response, body: "buffered" | "stream"): Response {
    const socket = response.status === 101 ? socketOf(response) : undefined;
    if (socket) {
      this.#follow(socket);
      return response;
    }
    if (this.traffic.state === "shut") this.#dropBody?.();
    // A scope with nothing in it has no reason to outlast a body that is already whole.
    if (body === "buffered" && this.work.isEmpty) this.end();
    else {
      this.#keepRequest();
      this.#info.completed.then(() => this.end(), () => this.#endEarly());
    }
    return this.traffic.state === "serving" || response.status === 101
      ? response
      : closingConnection(response);
  }

  #endEarly(): void {
    if (!this.#isWhole) this.interrupt();
    this.end();
  }

  #follow(socket: WebSocket): void {
    socket.addEventListener("error", () => this.#endEarly());
    socket.addEventListener("close", () => this.end());
    const goAway = (): void => socket.close(1001, "the server is stopping");
    this.onDrain(() =>
      socket.readyState === WebSocket.CONNECTING ? socket.addEventListener("open", goAway) : goAway()
    );
  }

  /** Passes a streamed body on, to learn how it ends and to be able to end it. */
  #relay(response: Response): ReadableStream<Uint8Array> {
    const reader = response.body!.getReader();
    const drop = (reason?: unknown): unknown => reader.cancel(reason).catch(() => {});
    this.#dropBody = drop;
    // An event stream has no end to wait for, and its client reconnects. Cancelling the source closes the relay.
    if (isEventStream(response.headers.get("content-type"))) this.onDrain(drop);
    this.#isWhole = this.#request.method === "HEAD";
    let left = Number(response.headers.get("content-length") ?? NaN);
    let cancelled = false;
    return new ReadableStream({
      pull: async (controller) => {
        try {
          const chunk = await this.work.enter(() => reader.read());
          if (cancelled) return;
          if (chunk.done) return this.traffic.state === "shut" ? undefined : controller.close();
          left -= chunk.value.length;
          controller.enqueue(chunk.value);
        } catch (cause) {
          this.fail(cause);
          controller.error(cause);
        }
      },
      cancel: (reason) => {
        cancelled = true;
        if (!this.#isWhole && left !== 0) this.interrupt();
        drop(reason);
      },
    }, { highWaterMark: 0 });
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
