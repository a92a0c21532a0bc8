// One request to a handler that takes a `Request` and returns a `Response`, whoever owns the port.

import { abortError, type AnyExit } from "../app/internal.ts";
import { has } from "../bean/fields.ts";
import { describeValue } from "../errors/describe.ts";
import { Exchange, isCorsHeader, isEventStream, type Traffic } from "../server/exchange.ts";
import { OWN_BODIES, type OwnAnswer, UNAVAILABLE_HEADERS } from "../server/listener.ts";
import { BodyReader, closingConnection } from "./body.ts";
import { needsFirstChunk } from "./encoding.ts";
import { hasHungUp, watchForHangUp } from "./hang_up.ts";
import { type BodyKind, bodyKind, isResponse } from "./hosts.ts";
import { keepReadable, lengthIfAtRisk, postponeUpgrade, socketOf, wantsUpgrade } from "./internals.ts";
import { Relay, type RelayEnd } from "./relay.ts";
import { REQUEST } from "./request.ts";

type Answer = Response | Promise<Response>;

/** The fields of `serve` and `serveFetch` that decide what is answered. */
export interface AnswerFields {
  readonly succeeded: ((response: Response) => unknown) | undefined;
  readonly onError: ((cause: unknown, request: Request) => unknown) | undefined;
}

const notAResponse = (found: string): TypeError =>
  new TypeError(`Cannot answer the request: the handler must return a Response, but returned ${found}`);

/** The bare 500. It keeps the CORS headers of the response that it replaces. */
export const serverError = (method?: string, replaced?: Response): Response =>
  new Response(method === "HEAD" ? null : OWN_BODIES[500], {
    status: 500,
    headers: [...replaced?.headers ?? []].filter(isCorsHeader),
  });

export function ownResponse(status: OwnAnswer | Promise<OwnAnswer>): Answer {
  if (typeof status !== "number") return status.then(ownResponse);
  return new Response(OWN_BODIES[status], { status, headers: status === 503 ? UNAVAILABLE_HEADERS : {} });
}

/** An answer goes through these steps in order: `#respond`, `#takeBody`, `#commit`, and `#send` or `#replace`. */
export abstract class FetchExchange extends Exchange {
  /** The body that the host gets in the place of the handler's, if the handler's body is a stream. */
  #relay: Relay | undefined;
  protected readonly isUpgrade: boolean;
  readonly #fields: AnswerFields;
  #finishUpgrade: ((isAccepted: boolean) => void) | undefined;
  #stopWaitingForSocket: (() => void) | undefined;
  /** The awaited result of the field `succeeded`. */
  #verdict: unknown;
  /** Whether the scope ends with the relay, because the host does not say when it has sent the response. */
  #endsWithRelay = false;

  constructor(traffic: Traffic, protected readonly request: Request, fields: AnswerFields) {
    super(traffic, REQUEST, request);
    this.#fields = fields;
    this.isUpgrade = wantsUpgrade(request);
    watchForHangUp(request, this.isUpgrade);
    if (this.isUpgrade) keepReadable(request);
  }

  /** A promise that settles when the host has sent a response with this kind of body, if the host can tell. */
  protected abstract delivery(kind: BodyKind): Promise<unknown> | undefined;

  answer(handler: () => unknown): Answer {
    const run = this.isUpgrade
      ? () => (this.#finishUpgrade = postponeUpgrade(this.request), handler())
      : handler;
    return this.work.run(run, (exit) => this.#respond(exit));
  }

  override abort(): void {
    this.#abortBody();
    this.#stopWaitingForSocket?.();
    super.abort();
  }

  /** Called when only the host's reading of the relay can end the scope. */
  protected watchForDrop(_relay: Relay): void {}

  /** The error that the host reads from a body that has failed with `cause`. */
  protected bodyError(cause: unknown): unknown {
    return cause;
  }

  #abortBody(): void {
    this.#relay?.abort(abortError("the server is stopping"));
  }

  #respond(exit: AnyExit): Answer {
    if (exit._tag === "Failure") return this.#fail(this.work.errorOf(exit.cause));
    const response = exit.value;
    if (!isResponse(response)) return this.#fail(notAResponse(describeValue(response)));
    this.work.outcome.postponeNewBeans();
    let verdict: unknown;
    try {
      if (response.status === 0) throw notAResponse("Response.error()");
      verdict = this.#fields.succeeded?.(response);
    } catch (cause) {
      return this.#fail(cause, response);
    }
    if (!has(verdict, "then")) return this.#takeBody(response, verdict);
    return Promise.resolve(verdict).then(
      (awaited) => this.#takeBody(response, awaited),
      (cause) => this.#fail(cause, response),
    );
  }

  /** This step comes after `succeeded`, because that function may have cloned or read the body. */
  #takeBody(response: Response, verdict: unknown): Answer {
    this.#verdict = verdict;
    let kind: BodyKind;
    let reader: BodyReader | undefined;
    try {
      kind = bodyKind(response);
      if (kind === "used") throw notAResponse("one whose body has been read");
      const length = kind === "buffered" ? lengthIfAtRisk(response, this.request) : undefined;
      if (length) response.headers.set("content-length", String(length));
      if (length || kind === "stream" || kind === "unknown") reader = new BodyReader(response);
    } catch (cause) {
      return this.#fail(cause, response);
    }
    if (!reader) return this.#commit(response, kind);
    if (kind !== "unknown" && !needsFirstChunk(response)) return this.#commitCopy(reader);
    return reader.whole().then((bytes) => this.#commitCopy(reader, bytes));
  }

  /** Goes on with a copy of the response, whose body is either `bytes` or a relay. */
  #commitCopy(reader: BodyReader, bytes?: Uint8Array<ArrayBuffer>): Answer {
    let copy: Response;
    try {
      copy = reader.copyWith(bytes ?? this.#startRelay(reader).stream);
    } catch (cause) {
      return this.#fail(cause);
    }
    return this.#commit(copy, bytes ? "buffered" : "stream");
  }

  #commit(response: Response, kind: BodyKind): Answer {
    // A stream's code is still running and may be using a new bean, so that bean commits when the stream ends.
    if (kind !== "stream") this.work.outcome.admitNewBeans();
    if (!this.judge(response.status, this.#verdict)) return this.#send(response, kind);
    return new Promise((resolve) =>
      this.commitHeld<Answer>({
        isDeliverable: !hasHungUp(this.request),
        send: () => this.#send(response, kind),
        replace: (cause) => this.#replace(cause, response),
        drop: () => this.#abandon(response),
      }, resolve)
    );
  }

  /** Drops the response of a client that has left. The host still needs some answer. */
  #abandon(response: Response): Response {
    this.interrupt();
    this.#discardBody(response);
    return this.#send(serverError(this.request.method), "buffered");
  }

  #fail(cause: unknown, response?: Response): Answer {
    this.fail(cause);
    this.#discardBody(response);
    return this.#replace(cause);
  }

  /** Sends the response of `onError`, or else the bare 500, in the place of the handler's response. */
  #replace(cause: unknown, uncommitted?: Response): Answer {
    const bare = serverError(this.request.method, uncommitted);
    if (uncommitted) this.#discardBody(uncommitted);
    const send = (answer?: Response): Response => this.#send(answer ?? bare, answer ? "unknown" : "buffered");
    return this.replace(this.#fields.onError, cause, send);
  }

  /** Cancels a body that will not be sent, so that its source can let go of a file or a connection. */
  #discardBody(response: Response | undefined): void {
    if (this.#relay) this.#relay.discard();
    // Reading `body` throws if the response is a malformed one of `@hono/node-server`.
    else Promise.resolve().then(() => response?.body?.cancel()).catch(() => {});
    this.#relay = undefined;
  }

  #send(response: Response, kind: BodyKind): Response {
    this.work.outcome.admitNewBeans();
    const isSwitching = response.status === 101;
    // Deno never finishes an upgrade whose client has left, and its shutdown would wait for that upgrade for ever.
    if (isSwitching && this.#finishUpgrade && this.request.signal.aborted) return this.#abandon(response);
    this.#finishUpgrade?.(isSwitching);
    const socket = isSwitching ? socketOf(response) : undefined;
    if (socket) this.#followSocket(socket);
    else this.#endWhenSent(kind);
    return this.traffic.state === "serving" || isSwitching ? response : closingConnection(response, kind);
  }

  #endWhenSent(kind: BodyKind): void {
    const relay = this.#relay;
    if (this.traffic.state === "shut") this.#abortBody();
    const delivery = this.delivery(kind);
    if (delivery) delivery.then(() => this.#endAfterDelivery(true), () => this.#endAfterDelivery(false));
    else if (relay && !relay.hasEnded && this.request.method !== "HEAD") {
      this.#endsWithRelay = true;
      this.watchForDrop(relay);
    } else {
      this.#noteDelivery(true);
      relay?.finishEarly();
      this.end();
    }
  }

  #endAfterDelivery(wasSent: boolean): void {
    this.#noteDelivery(wasSent);
    this.#relay?.discard();
    this.end();
  }

  #noteDelivery(wasSent: boolean): void {
    // A host always cancels a stream that answers a HEAD request. That fails the scope only if the stream has built work.
    const isHeadStream = this.#relay && this.request.method === "HEAD";
    if (isHeadStream ? this.work.outcome.needsCommit : !wasSent) this.interrupt();
  }

  #followSocket(socket: WebSocket): void {
    const giveUp = (): void => this.#endAfterDelivery(false);
    // If the client has left unnoticed, Deno neither opens the socket nor reports an error.
    const stopWaiting = this.#stopWaitingForSocket = this.traffic.host.afterGrace(giveUp);
    socket.addEventListener("open", stopWaiting);
    socket.addEventListener("error", () => (stopWaiting(), giveUp()));
    socket.addEventListener("close", () => this.end());
    const goAway = (): void => socket.close(1001, "the server is stopping");
    this.onDrain(() =>
      socket.readyState === WebSocket.CONNECTING ? socket.addEventListener("open", goAway) : goAway()
    );
  }

  #startRelay(reader: BodyReader): Relay {
    const relay = this.#relay = new Relay(reader, {
      enter: (run) => this.work.enter(run),
      confirm: () => this.#commitLateBeans(),
      errorFor: (cause) => this.bodyError(cause),
      onEnd: (end) => this.#onRelayEnd(end),
    });
    // An event stream has no end to wait for, and its client reconnects.
    if (isEventStream(reader.headers.get("content-type"))) this.onDrain(() => relay.finishEarly());
    return relay;
  }

  /** Commits the beans that were built while the body streamed, before the client can see the end of the body. */
  #commitLateBeans(): Promise<void> | undefined {
    if (!this.awaitsCommit || this.request.method === "HEAD") return undefined;
    return new Promise((resolve, reject) =>
      this.work.commit((mayAnswer) => mayAnswer ? resolve() : reject(this.work.outcome.failure?.cause))
    );
  }

  #onRelayEnd(end: RelayEnd): void {
    if (end === "cancelled") this.#noteDelivery(false);
    // A failed commit has been recorded and reported already.
    else if (end !== "complete" && !this.work.outcome.failure) this.fail(end.cause);
    if (this.#endsWithRelay) this.end();
  }
}
