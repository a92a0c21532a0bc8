import { Buffer } from "node:buffer";
import type { EventEmitter } from "node:events";
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { Http2ServerResponse } from "node:http2";
import type { Socket } from "node:net";
import process from "node:process";
import { changeNotice, IS_BUN, IS_DENO, isThenable } from "../app/internal.ts";
import { isRecord } from "../errors/validate.ts";
import { isCorsHeader, isEventStream, type Traffic } from "../server/exchange.ts";
import { EventExchange, type Hooks } from "./event_exchange.ts";
import { type Method, patch } from "./patch.ts";
import { BunTransport } from "./transports/bun.ts";
import { isChunk, notHeld, SocketTransport } from "./transports/socket.ts";
import { StreamTransport } from "./transports/stream.ts";
import type { Replacement, Transport } from "./transports/transport.ts";

const STUCK_IN_LINE = "Cannot commit: the request was pipelined behind one that outlasted releaseTimeout";

/** The response to the latest request on an HTTP/1 connection. */
export const LAST_RESPONSE = Symbol("beanpole last response");
export type Connection = Socket & { [LAST_RESPONSE]?: ServerResponse };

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
  }

  /**
   * Node emits an error for a write after `end`, but only until the response has been sent, which takes three ticks.
   * A held response is sent later. So after three ticks that error is hidden, as if the response had been sent.
   */
  static #ignoreLateWrites(exchange: NodeExchange, ticks: number): void {
    if (ticks > 0) process.nextTick(NodeExchange.#ignoreLateWrites, exchange, ticks - 1);
    else exchange.#ignoresLateWrites = true;
  }

  get isQueued(): boolean {
    return this.#isQueued;
  }

  override onThrow(cause: unknown): void {
    super.onThrow(cause);
    if (this.isClosed && this.#isEndDue && this.state === "sending") this.endEarly();
  }

  /** Called when the response or its connection has closed. */
  onClose(): void {
    const response = this.#response;
    if (this.isClosed) return;
    this.isClosed = true;
    if (IS_DENO && (this.state === "replaced" || this.state === "aborted")) this.#endDenoSpan();
    if (this.#isQueued && this.state !== "unanswered") return this.endEarly();
    // The scope ends later, when the commit or the replacement does.
    if (this.isHeld || this.state === "replacing" || this.state === "replaced") return;
    const isWorking = this.state === "sending"
      ? this.#isEndDue && this.awaitsCommit && this.work.outcome.exit._tag === "Success"
      : this.state === "unanswered" && !response.headersSent && !this.isEnded;
    if (!isWorking && this.state === "sending" && this.isEnded && response.writableFinished) {
      return this.end();
    }
    if (!isWorking || this.#wasDestroyed) return this.endEarly();
    // The handler keeps its scope until it answers or calls `end`. It may never do so, so there is a time limit.
    this.#clearTimer = this.traffic.host.afterGrace(() => this.endEarly());
  }

  protected override hides(event: unknown, error: unknown): boolean {
    return this.#ignoresLateWrites && event === "error" &&
      (error as NodeJS.ErrnoException | undefined)?.code === "ERR_STREAM_WRITE_AFTER_END";
  }

  protected afterEvent(stream: EventEmitter, event: unknown): void {
    if (stream !== this.#response) return;
    if (event === "close") this.onClose();
    else if (event === "prefinish") this.#checkWasHeld();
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

  protected override endWhole(): boolean {
    if (this.#response.headersSent) this.#endForHandler();
    return this.#response.headersSent;
  }

  protected override askSucceeded(status: number): boolean | PromiseLike<boolean> | undefined {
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

  protected override keptHeaders(): OutgoingHttpHeaders {
    return Object.fromEntries(Object.entries(this.#headers).filter(isCorsHeader));
  }

  protected onSettled(): void {
    if (this.isClosed) this.endEarly();
  }

  protected override inTurn(action: () => void): void {
    if (this.#isQueued) this.#onTurn = action;
    else action();
  }

  protected override sendReplacement(replacement: Replacement): void {
    // Loggers and tracers read the status from the response.
    this.#setStatus(replacement.status);
    super.sendReplacement(replacement);
    // This request's transaction may hold a lock that an earlier request needs, so the scope ends before its turn.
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
    const last = (this.request.socket as Connection)[LAST_RESPONSE];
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
      patch(response, "flushHeaders", (flushHeaders) => (flushHeaders(), this.#noteQueuedBytes()));
      response.once("socket", () => {
        this.#isQueued = false;
        this.#clearTimer?.();
        transport.takeTurn();
        // Newer versions of Node leave the connection open for a response that was destroyed while it was queued.
        if (this.state === "aborted" || this.state === "cut") this.breakOff();
        else this.#onTurn?.();
      });
    }
    return transport;
  }

  /** Sets each method by name, because that is much faster than `patch`, and this code runs for every request. */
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
    if (wasEndDue && this.isClosed && this.state === "sending") this.end();
    else this.#onEnd();
    return result;
  }

  #checkEnd(args: unknown[]): void {
    // If the response has written nothing, the handler may have written straight to the stream or the socket.
    const isShort = this.#bytesWritten > 0 && this.#bytesWritten + lengthOf(args) < this.#contentLength;
    if (!this.#isHeadOnly) this.beforeEnd(isShort);
    // A held head that has no body is the whole answer, so a later drop of the connection does not break it.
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
    // This request's transaction may hold a lock or a connection that an earlier request needs, so its wait is limited.
    if (outcome.uncommitted > 0 && (this.state === "unanswered" || this.isHeld) && !this.isClosed) {
      this.#clearTimer ??= this.traffic.host.afterGrace(() => this.refuse(new Error(STUCK_IN_LINE)));
    }
  }

  /** If the client left before the answer, the scope lasts until the handler answers. */
  #onWrite(): void {
    if (this.isClosed && (this.state === "unanswered" || this.#isEndDue)) this.endEarly();
  }

  #onEnd(): void {
    if (this.isHeld) return NodeExchange.#ignoreLateWrites(this, 3);
    if (this.isClosed && this.state === "unanswered") this.endEarly();
    else this.#checkWasHeld();
  }

  /** Called when the response has ended. If the transport has seen no head, the answer has gone around it. */
  #checkWasHeld(): void {
    if (this.state !== "unanswered" || this.#isQueued || !this.#response.headersSent) return;
    if (!this.transport.isConnected) return;
    if (this.awaitsCommit) this.fail(notHeld("commit"));
    this.noteHeadSent();
  }

  /** Deno ends a request's span in a `finish` listener, but a response that has failed closes with no such event. */
  #endDenoSpan(): void {
    const response = this.#response;
    // That listener takes the socket from the response, and would give the turn to the next pipelined response.
    if (this.request.httpVersionMajor !== 1 || !response.socket || this.#hasFollower) return;
    const onFinish = (response.listeners("finish") as Method[]).find(({ name }) =>
      name === "bound resOnFinish"
    );
    if (!onFinish) {
      return this.traffic.host.warn(
        changeNotice("ends spans in an unknown way, so a failed request has none"),
      );
    }
    response.off("finish", onFinish);
    onFinish();
  }

  /** The handler does not know that its response has ended, so its later writes must not raise uncaught errors. */
  #endForHandler(): void {
    this.#response.on("error", () => {}).end();
  }
}
