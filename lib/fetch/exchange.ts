// One request to a handler that takes a `Request` and gives a `Response`, whoever owns the port.

import type { Outcome } from "../app/internal.ts";
import { describeValue } from "../errors/describe.ts";
import { Exchange, isCorsHeader, isEventStream, type Traffic } from "../server/exchange.ts";
import { OWN_BODIES, type OwnAnswer, UNAVAILABLE_HEADERS } from "../server/listener.ts";
import { BodyReader, closingConnection, withBody } from "./body.ts";
import { bodyOf, hasHungUp, lengthIfAtRisk, socketOf } from "./internals.ts";
import { REQUEST } from "./request.ts";

const notAResponse = (found: string): TypeError =>
  new TypeError(`Cannot answer the request: the handler must return a Response, but returned ${found}`);

export const serverError = (method?: string, instead?: Response): Response =>
  new Response(method === "HEAD" ? null : OWN_BODIES[500], {
    status: 500,
    headers: [...instead?.headers ?? []].filter(isCorsHeader),
  });

export function ownResponse(status: OwnAnswer | Promise<OwnAnswer>): Response | Promise<Response> {
  if (typeof status !== "number") return status.then(ownResponse);
  return new Response(OWN_BODIES[status], { status, headers: status === 503 ? UNAVAILABLE_HEADERS : {} });
}

export abstract class FetchExchange extends Exchange {
  /** The handler's body, if that is a stream. */
  #reader: BodyReader | undefined;
  #isWhole = false;
  /** Whether the scope is to end when the host has read the stream, since the host will not say when it has sent it. */
  #endsWithStream = false;

  constructor(
    traffic: Traffic,
    protected readonly request: Request,
    readonly succeeded: ((response: Response) => boolean) | undefined,
  ) {
    super(traffic, REQUEST, request);
  }

  /** Settles when the host has sent the response, if the host says. `isTrivial` is a whole body with an empty scope. */
  protected abstract delivery(isTrivial: boolean): Promise<unknown> | undefined;

  answer(handler: () => unknown): Response | Promise<Response> {
    return this.work.run(handler, (exit) => this.#respond(exit));
  }

  override abort(): void {
    this.#reader?.cancel();
    super.abort();
  }

  #respond(exit: Outcome): Response | Promise<Response> {
    if (exit._tag === "Failure") return this.#fail(this.work.errorOf(exit.cause));
    const response = exit.value;
    if (!(response instanceof Response)) return this.#fail(notAResponse(describeValue(response)));
    if (response.type === "error") return this.#fail(notAResponse("Response.error()"));
    const body = bodyOf(response);
    if (body === "used") return this.#fail(notAResponse("one whose body has been read"));
    try {
      const succeeded = this.succeeded?.(response);
      const commits = (): boolean => this.judge(response.status, succeeded);
      const length = body === "buffered" ? lengthIfAtRisk(response, this.request) : undefined;
      if (body === "buffered" && length === undefined) return this.#sendAfter(commits(), response);
      if (length) response.headers.set("content-length", String(length));
      const reader = this.#reader = new BodyReader(response);
      const relay = (): Response => withBody(response, this.#relay(response, reader));
      if (body !== "unknown") return this.#sendAfter(commits(), relay());
      return reader.whole().then((bytes) => {
        if (bytes) this.#reader = undefined;
        return this.#sendAfter(commits(), bytes ? withBody(response, bytes) : relay());
      }).catch((cause) => this.#fail(cause));
    } catch (cause) {
      return this.#fail(cause);
    }
  }

  #sendAfter(commits: boolean, response: Response): Response | Promise<Response> {
    if (!commits) return this.#send(response);
    if (hasHungUp(this.request)) {
      this.interrupt();
      return this.#refuse(response);
    }
    return new Promise((resolve) =>
      this.work.commit((committed) => resolve(committed ? this.#send(response) : this.#refuse(response)))
    );
  }

  #fail(cause: unknown): Response {
    this.fail(cause);
    return this.#refuse();
  }

  #refuse(response?: Response): Response {
    this.#reader?.cancel();
    this.#reader = undefined;
    return this.#send(serverError(this.request.method, response));
  }

  #send(response: Response): Response {
    const isUpgrade = response.status === 101;
    const socket = isUpgrade ? socketOf(response) : undefined;
    if (socket) this.#follow(socket);
    else this.#endWhenSent();
    return this.traffic.state === "serving" || isUpgrade ? response : closingConnection(response);
  }

  #endWhenSent(): void {
    const reader = this.#reader;
    if (this.traffic.state === "shut") reader?.cancel();
    const delivery = this.delivery(reader === undefined && this.work.isEmpty);
    if (delivery) delivery.then(() => this.end(), () => this.#endEarly());
    else if (reader && this.request.method !== "HEAD") this.#endsWithStream = true;
    else {
      reader?.cancel();
      this.end();
    }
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
  #relay({ headers }: Response, reader: BodyReader): ReadableStream<Uint8Array> {
    // An event stream has no end to wait for, and its client reconnects. Cancelling the source closes the relay.
    if (isEventStream(headers.get("content-type"))) this.onDrain(() => reader.cancel());
    this.#isWhole = this.request.method === "HEAD";
    let left = Number(headers.get("content-length") ?? NaN);
    let cancelled = false;
    const onOver = (): unknown => this.#endsWithStream && this.end();
    return new ReadableStream({
      pull: async (controller) => {
        try {
          const chunk = await this.work.enter(() => reader.read());
          if (cancelled) return;
          if (!chunk.done) {
            left -= chunk.value.length;
            return controller.enqueue(chunk.value);
          }
          // A stream that was cut must not look whole.
          if (this.traffic.state !== "shut") controller.close();
          else if (this.#endsWithStream) controller.error(this.draining.signal.reason);
        } catch (cause) {
          this.fail(cause);
          controller.error(cause);
        }
        onOver();
      },
      cancel: (reason) => {
        cancelled = true;
        if (!this.#isWhole && left !== 0) this.interrupt();
        reader.cancel(reason);
        onOver();
      },
    }, { highWaterMark: 0 });
  }
}
