import { Buffer } from "node:buffer";
import type { EventEmitter } from "node:events";
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { Http2ServerResponse } from "node:http2";
import process from "node:process";
import { IS_BUN, IS_DENO, isThenable } from "../app/internal.ts";
import { isRecord } from "../errors/validate.ts";
import { isCorsHeader, isEventStream, type Traffic } from "../server/exchange.ts";
import { EventExchange, type Hooks } from "./event_exchange.ts";
import { type Method, patch } from "./patch.ts";
import { BunTransport } from "./transports/bun.ts";
import { isChunk, SocketTransport } from "./transports/socket.ts";
import { StreamTransport } from "./transports/stream.ts";
import type { Replacement, Transport } from "./transports/transport.ts";

const NOT_HELD =
  "Cannot commit: this runtime has sent the answer in a way that Beanpole cannot hold. Please report it";
const STUCK_IN_LINE = "Cannot commit: the request was pipelined behind one that outlasted releaseTimeout";

/** For each connection, the latest response that had to wait for its turn. */
const lastQueued = new WeakMap<object, ServerResponse>();

/** `writeHead` takes its headers as an object, as pairs, or as one flat list. */
function headersIn(given: unknown): OutgoingHttpHeaders {
  const headers: OutgoingHttpHeaders = {};
  if (Array.isArray(given)) {
    const flat = Array.isArray(given[0]) ? given.flat() : given;
    for (let index = 0; index < flat.length; index += 2) {
      headers[String(flat[index]).toLowerCase()] = flat[index + 1];
    }
  } else if (isRecord(given)) {
    for (const name in given) headers[name.toLowerCase()] = given[name] as string;
  }
  return headers;
}

function lengthOf([chunk, encoding]: readonly unknown[]): number {
  if (!isChunk(chunk)) return 0;
  return Buffer.byteLength(chunk, typeof encoding === "string" ? encoding as BufferEncoding : "utf8");
}

/** A request that has a response object. This class follows that object: its turn, its head, its end and its close. */
export class NodeExchange extends EventExchange {
  protected readonly transport: Transport;
  readonly #response: ServerResponse;
  /** A pipelined response has no socket until the responses before it have been sent. It must not commit before then. */
  #isQueued = false;
  /** Whether a part of the answer would have left by now, if the response had not been queued. */
  #hasQueuedBytes = false;
  /** On HTTP/2, a head that can have no body ends its stream. This is true from then until the handler calls `end`. */
  #isEndDue = false;
  #onTurn: (() => void) | undefined;
  /** The status of the frozen head. A handler can still change `statusCode`, but the client will not see that. */
  #status: number | undefined;
  #givenHeaders: unknown;
  #bytesWritten = 0;
  #isClosed = false;
  #wasDestroyed = false;
  #ignoresLateWrites = false;
  #clearTimer: (() => void) | undefined;

  constructor(traffic: Traffic, request: IncomingMessage, response: ServerResponse, hooks: Hooks) {
    super(traffic, request, hooks);
    this.#response = response;
    this.emitInScope(request);
    this.emitInScope(response);
    this.transport = request.httpVersionMajor === 2 ? this.#streamTransport() : this.#socketTransport();
    this.#watchResponse();
    if (IS_BUN && request.headers.upgrade) this.avoidNativeHandshake(request.socket);
  }

  /**
   * A write after the end emits an error until the response has gone out, and is ignored afterwards. A response that is
   * not held goes out within three ticks, so a held one must ignore such writes from then on as well.
   */
  static #ignoreLateWrites(exchange: NodeExchange, ticks: number): void {
    if (ticks > 0) process.nextTick(NodeExchange.#ignoreLateWrites, exchange, ticks - 1);
    else exchange.#ignoresLateWrites = true;
  }

  get isQueued(): boolean {
    return this.#isQueued;
  }

  beforeBody(): void {
    if (this.state === "sending" && !this.#isClosed && this.hasBody && this.awaitsCommit) this.holdLastPart();
  }

  override onThrow(cause: unknown): void {
    super.onThrow(cause);
    if (this.#isClosed && this.#isEndDue && this.state === "sending") this.#endEarly();
  }

  /** Called when the response or its connection has closed. */
  onClose(): void {
    const response = this.#response;
    if (this.#isClosed) return;
    this.#isClosed = true;
    if (IS_DENO && (this.state === "replacing" || this.state === "aborted")) this.#endDenoSpan();
    if (this.#isQueued && this.state !== "unanswered") return this.#endEarly();
    // In these states, whatever is being awaited ends the scope.
    if (this.state === "held" || this.state === "committing" || this.state === "replacing") return;
    const isWorking = this.state === "sending"
      ? this.#isEndDue && this.awaitsCommit && this.work.outcome.exit._tag === "Success"
      : this.state === "unanswered" && !response.headersSent && !this.isEnded;
    if (!isWorking && this.state === "sending" && this.isEnded && response.writableFinished) {
      return this.end();
    }
    if (!isWorking || this.#wasDestroyed) return this.#endEarly();
    // The handler keeps its scope until it answers or calls `end`. It may never do so, so there is a time limit.
    this.#clearTimer = this.traffic.host.afterGrace(() => this.#endEarly());
  }

  protected override hides(event: unknown, error: unknown): boolean {
    return this.#ignoresLateWrites && event === "error" &&
      (error as NodeJS.ErrnoException | undefined)?.code === "ERR_STREAM_WRITE_AFTER_END";
  }

  protected afterClose(stream: EventEmitter): void {
    if (stream === this.#response) this.onClose();
  }

  protected get hasBody(): boolean {
    return !this.#isEndDue;
  }

  protected get isEnded(): boolean {
    // On HTTP/2, the runtime ends the stream of a HEAD request as soon as that request arrives.
    if (this.request.method === "HEAD" && !this.#response.headersSent) return false;
    // On HTTP/2, a handler may answer on the stream, without the response object.
    return this.#response.writableEnded ||
      (this.transport instanceof StreamTransport && this.transport.isEnded);
  }

  protected get isWhole(): boolean {
    if (this.isEnded) return true;
    if (this.state === "unanswered" && !this.#hasQueuedBytes) return false;
    // If the handler has written straight to the socket, the end of its answer is not known.
    return !this.#response.headersSent || this.#bytesWritten >= this.#contentLength;
  }

  protected endWhole(): boolean {
    if (this.#response.headersSent) this.#endForHandler();
    return this.#response.headersSent;
  }

  protected askSucceeded(status: number): boolean | PromiseLike<boolean> | undefined {
    const { succeeded } = this.hooks;
    if (succeeded === undefined) return undefined;
    this.#setStatus(status);
    const verdict = succeeded(this.#response);
    if (!isThenable(verdict)) return verdict;
    // After an await, `succeeded` must still read the status that the client will get.
    Object.defineProperty(this.#response, "statusCode", {
      configurable: true,
      get: () => this.#status,
      set() {},
    });
    return verdict;
  }

  protected keptHeaders(): OutgoingHttpHeaders {
    return Object.fromEntries(Object.entries(this.#headers).filter(isCorsHeader));
  }

  protected onSettled(): void {
    if (this.#isClosed) this.#endEarly();
  }

  protected override inTurn(action: () => void): void {
    if (this.#isQueued) this.#onTurn = action;
    else action();
  }

  protected override sendReplacement(replacement: Replacement): void {
    // Loggers and tracers read the status from the response.
    this.#setStatus(replacement.status);
    super.sendReplacement(replacement);
    // Its transaction may hold a lock that an earlier request is waiting for, so the scope does not wait for its turn.
    if (this.#isQueued) this.end();
  }

  protected override end(): void {
    this.#clearTimer?.();
    super.end();
  }

  override abort(): void {
    this.#clearTimer?.();
    super.abort();
  }

  get #headers(): OutgoingHttpHeaders {
    return { ...this.#response.getHeaders(), ...headersIn(this.#givenHeaders) };
  }

  /** `NaN` if the answer states no length. */
  get #contentLength(): number {
    return Number(this.#headers["content-length"]);
  }

  /** Whether the client takes the head for the whole answer, so that no body can be broken off. */
  get #isHeadOnly(): boolean {
    return this.request.method === "HEAD" || this.#status === 204 || this.#status === 304;
  }

  /** Whether a pipelined request behind this one still needs the connection for its answer. */
  get #hasFollower(): boolean {
    const last = lastQueued.get(this.request.socket);
    return last !== undefined && last !== this.#response && !last.writableFinished;
  }

  #setStatus(status: number): void {
    this.#status = status;
    if (this.#response.statusCode !== status) this.#response.statusCode = status;
  }

  #streamTransport(): Transport {
    const { stream } = this.#response as unknown as Http2ServerResponse;
    // The response to a HEAD request may never emit "close".
    return new StreamTransport(this, stream.once("close", () => queueMicrotask(() => this.onClose())));
  }

  #socketTransport(): Transport {
    const { request } = this;
    const response = this.#response;
    const transport = IS_BUN
      ? new BunTransport(this, response, () => this.#status)
      : new SocketTransport(this, request, request.socket);
    this.#isQueued = !response.socket;
    if (!this.#isQueued) transport.takeTurn();
    else {
      lastQueued.set(request.socket, response);
      patch(response, "flushHeaders", (flushHeaders) => (flushHeaders(), this.#noteQueuedBytes()));
      response.once("socket", () => {
        this.#isQueued = false;
        this.#clearTimer?.();
        transport.takeTurn();
        // Newer versions of Node leave the connection open for a response that was destroyed while it was queued.
        if (this.state === "aborted") transport.abort();
        else this.#onTurn?.();
      });
    }
    return transport;
  }

  /** This runs for every request, so it sets each method by name, which is much faster than `patch`. */
  #watchResponse(): void {
    const response = this.#response as unknown as Record<string, Method>;
    const { writeHead, write, end, destroy } = response;
    // Each function gets a name first, for the reason that `patch` gives.
    const watchedHead: Method = (...args) => this.#writeHead(writeHead, args);
    const watchedWrite: Method = (...args) => this.#write(write, args);
    const watchedEnd: Method = (...args) => this.#end(end, args);
    const watchedDestroy: Method = (...args) => (this.#wasDestroyed = true, destroy.apply(response, args));
    response.writeHead = watchedHead;
    response.write = watchedWrite;
    response.end = watchedEnd;
    response.destroy = watchedDestroy;
  }

  #writeHead(writeHead: Method, args: unknown[]): unknown {
    const response = this.#response;
    if (response.headersSent) return writeHead.apply(response, args);
    // This tells a keep-alive client to send its next request to another server.
    if (this.traffic.state !== "serving" && !this.#hasFollower) response.shouldKeepAlive = false;
    const result = writeHead.apply(response, args);
    this.#givenHeaders = args.at(-1);
    this.#onHead();
    return result;
  }

  #write(write: Method, args: unknown[]): unknown {
    const result = write.apply(this.#response, args);
    this.#bytesWritten += lengthOf(args);
    if (!this.#isHeadOnly) this.#noteQueuedBytes();
    this.#onWrite();
    return result;
  }

  #end(end: Method, args: unknown[]): unknown {
    const wasEndDue = this.#isEndDue;
    this.#isEndDue = false;
    if (this.state !== "unanswered") this.#checkEnd(args);
    const result = end.apply(this.#response, args);
    this.#isEndDue = false;
    this.#noteQueuedBytes();
    if (wasEndDue && this.#isClosed && this.state === "sending") this.end();
    else this.#onEnd();
    return result;
  }

  #checkEnd(args: unknown[]): void {
    // If the response has written nothing, the handler may have written straight to the stream or the socket.
    const isShort = this.#bytesWritten > 0 && this.#bytesWritten + lengthOf(args) < this.#contentLength;
    if (!this.#isHeadOnly) this.beforeEnd(isShort);
    // While such a head is held, the whole answer is, and it still leaves if the connection is dropped after it.
    else if (this.state === "sending") this.beforeEnd(false);
  }

  #onHead(): void {
    const response = this.#response;
    this.#status = response.statusCode;
    // An event stream has no end to wait for, and its client reconnects.
    const type = headersIn(this.#givenHeaders)["content-type"] ?? response.getHeader("content-type");
    if (isEventStream(type)) {
      this.onDrain(() => queueMicrotask(() => this.#endForHandler()));
    }
    this.#isEndDue = this.transport instanceof StreamTransport && this.transport.isEnded;
    this.#onWrite();
  }

  /** Called after each call that would have sent bytes, if it were this response's turn. */
  #noteQueuedBytes(): void {
    if (!this.#isQueued) return;
    const { outcome } = this.work;
    this.#hasQueuedBytes = true;
    // On Bun the transport sees these calls at once, so the gate has already decided about new beans.
    if (this.state === "unanswered") {
      if (this.isWhole || this.#isHeadOnly) outcome.admitNewBeans();
      outcome.postponeNewBeans();
    }
    // Its transaction may hold the very lock or connection that an earlier request is waiting for.
    if (
      outcome.uncommitted > 0 && (this.state === "unanswered" || this.state === "held") && !this.#isClosed
    ) {
      this.#clearTimer ??= this.traffic.host.afterGrace(() => this.refuse(new Error(STUCK_IN_LINE)));
    }
  }

  /** If the client left before the answer, the scope lasts until the handler answers. */
  #onWrite(): void {
    if (this.#isClosed && (this.state === "unanswered" || this.#isEndDue)) this.#endEarly();
  }

  #onEnd(): void {
    if (this.state === "held" || this.state === "committing") return NodeExchange.#ignoreLateWrites(this, 3);
    if (this.state !== "unanswered") return;
    if (this.#isClosed) return this.#endEarly();
    const hasLeft = !this.#isQueued && this.transport.isConnected && this.#response.headersSent;
    if (hasLeft && this.awaitsCommit) this.fail(new Error(NOT_HELD));
  }

  /** Deno ends a request's span in the response's first `finish` listener, but a failed response may never finish. */
  #endDenoSpan(): void {
    const response = this.#response;
    // That listener takes the socket from the response, and would give the turn to the next pipelined response.
    if (!response.socket || this.request.httpVersionMajor !== 1 || this.#hasFollower) return;
    const [onFinish] = response.listeners("finish") as Method[];
    if (onFinish?.name !== "bound resOnFinish") return;
    response.off("finish", onFinish);
    onFinish();
  }

  /** The handler does not know of this end, so its later writes must not be uncaught errors. */
  #endForHandler(): void {
    this.#response.on("error", () => {}).end();
  }

  #endEarly(): void {
    this.state = "aborted";
    this.interrupt();
    this.end();
  }
}
