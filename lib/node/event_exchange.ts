import type { EventEmitter } from "node:events";
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import process from "node:process";
import * as Exit from "effect/Exit";
import { isThenable } from "../app/internal.ts";
import { Exchange, type Traffic } from "../server/exchange.ts";
import { OWN_BODIES } from "../server/listener.ts";
import type { Method } from "./patch.ts";
import type { Gate, Replacement, Transport } from "./transports/transport.ts";

export const NODE_REQUEST = "CurrentNodeRequest";

/** The fields of `serveNode` that are called for a request. */
export interface Hooks {
  readonly succeeded?: (response: ServerResponse) => boolean | PromiseLike<boolean>;
  readonly onError?: (cause: unknown, request: IncomingMessage) => unknown;
}

const NO_STATUS =
  "Cannot commit: the answer was written to the socket, and its first write is not a status line. " +
  'Begin that write with the version and the status, as in "HTTP/1.1 200"';

/**
 * | State        | Meaning                                                                            |
 * | ------------ | ---------------------------------------------------------------------------------- |
 * | `unanswered` | The handler has sent nothing                                                       |
 * | `held`       | The transport holds bytes, and the commit has not begun                            |
 * | `committing` | The transport holds bytes, and the commit is running                               |
 * | `sending`    | The answer may leave                                                               |
 * | `replacing`  | The request has failed, and an error is being sent in the place of the answer      |
 * | `aborted`    | The connection was broken off, and nothing more is sent                            |
 */
type State = "unanswered" | "held" | "committing" | "sending" | "replacing" | "aborted";

async function replacementOf(response: Response): Promise<Replacement> {
  const headers: OutgoingHttpHeaders = Object.fromEntries(response.headers);
  const body = new Uint8Array(await response.arrayBuffer());
  if (headers["set-cookie"] !== undefined) headers["set-cookie"] = response.headers.getSetCookie();
  // The transport frames the body by itself.
  delete headers["content-length"];
  delete headers["transfer-encoding"];
  return { status: response.status, headers, body };
}

/**
 * What a request and an upgrade share. Their listeners run in the scope, and every byte of their answer goes through a
 * transport, which asks this class first. So a success leaves only after the commit, however it was written.
 */
export abstract class EventExchange extends Exchange implements Gate {
  protected abstract readonly transport: Transport;
  protected state: State = "unanswered";
  /** Whether the client has been sent the head, after which no other answer can take the place of this one. */
  #hasBegun = false;
  /** False once the answer is known not to be a success. */
  #maySucceed = true;
  /** Whether the handler threw, or dropped the connection, before its body was whole. */
  #brokeMidBody = false;
  #onCommitEnd: (() => void) | undefined;
  /** What the handler threw at a time when the throw could no longer change the answer. */
  #lateThrow: { readonly cause: unknown } | undefined;

  constructor(
    traffic: Traffic,
    protected readonly request: IncomingMessage,
    protected readonly hooks: Hooks,
  ) {
    super(traffic, NODE_REQUEST, request);
  }

  /** Whether the end of the answer confirms the beans that were built after its head. A handshake has no such end. */
  protected abstract readonly hasBody: boolean;
  /** Whether the handler has written all of its answer. */
  protected abstract readonly isWhole: boolean;
  /** Whether the handler has also ended its answer, so that a throw leaves nothing to break off. */
  protected abstract readonly isEnded: boolean;
  /** Whether an answer with this status is a success. If the result is undefined, the status decides. */
  protected abstract askSucceeded(status: number): boolean | PromiseLike<boolean> | undefined;
  /** The headers of the handler's answer that the bare 500 keeps. */
  protected abstract keptHeaders(): OutgoingHttpHeaders;
  /** Ends a whole answer in the place of a handler that will not. Returns false if the answer has no such end. */
  protected abstract endWhole(): boolean;
  /** Called when a held answer has passed, or when the answer has been aborted. */
  protected abstract onSettled(): void;
  /** Called after the `close` listeners of a stream that was given to `emitInScope`. */
  protected abstract afterClose(stream: EventEmitter, hadError: unknown): void;
  abstract beforeBody(): void;

  /** Whether the answer, or its last part, may leave only after a commit. */
  get awaitsCommit(): boolean {
    return this.#maySucceed && !this.work.outcome.allowsSuccess;
  }

  /** Runs `action` once the answers before this one on the connection have been sent. */
  protected inTurn(action: () => void): void {
    action();
  }

  /** Whether a listener of this server's app may join this exchange. */
  belongsTo({ host }: Traffic): boolean {
    return host.app === this.traffic.host.app;
  }

  /** Calls the server's listeners in the scope. */
  answer(emit: () => unknown): void {
    this.work.run(emit, (exit) => {
      if (exit._tag === "Failure") this.onThrow(this.work.errorOf(exit.cause));
    });
  }

  onThrow(cause: unknown): void {
    const isUndecided = this.state === "unanswered" || this.state === "held";
    if (this.state === "committing" || (isUndecided && this.isWhole)) {
      // A whole answer stands, whether or not it had to wait. So does an answer whose commit has begun.
      this.report(cause);
      this.#lateThrow = { cause };
      this.#brokeMidBody ||= !this.isWhole;
    } else if (isUndecided) this.refuse(cause);
    else {
      this.fail(cause);
      if (this.state === "sending" && !this.isEnded) this.#finishForHandler();
    }
  }

  beforeHead(status: number | undefined): void {
    if (this.state === "aborted") return this.transport.abort();
    if (this.state !== "unanswered" || !this.transport.isConnected) return;
    if (status === undefined && this.awaitsCommit) return this.refuse(new Error(NO_STATUS));
    try {
      const succeeded = status === undefined || this.askSucceeded(status);
      if (isThenable(succeeded)) {
        this.#holdHead();
        Promise.resolve(succeeded).then((verdict) => {
          if (this.state !== "held") return;
          this.#judge(status!, verdict);
          this.#commit();
        }, (cause) => this.state === "held" && this.refuse(cause));
      } else if (this.#judge(status ?? 200, succeeded)) {
        this.#holdHead();
        // The handler may still throw or drop the connection in this same tick, and then nothing must commit.
        queueMicrotask(() => this.#commit());
      } else {
        this.#onPass();
        // The handler of a pipelined answer may have thrown while that answer waited for its turn.
        if (this.#lateThrow) queueMicrotask(() => this.#afterPass());
      }
    } catch (cause) {
      this.refuse(cause);
    }
  }

  /** Holds a part of the body. If that part turns out to be the last, the work that began after the head commits first. */
  protected holdLastPart(): void {
    this.#hold();
    process.nextTick(() => this.isWhole ? this.#commit() : this.state === "held" && this.#pass());
  }

  override abort(): void {
    // A commit that has begun may still store the work, and then the client must be told.
    if (this.state !== "committing") this.#breakOff();
    super.abort();
  }

  /** If a commit is running, a promise that resolves once its result has been handed to the transport. */
  whenCommitEnds(): Promise<void> | undefined {
    return this.state === "committing" ? new Promise((resolve) => this.#onCommitEnd = resolve) : undefined;
  }

  /** Fails the scope, and answers with an error if the handler's answer has not begun to leave. */
  protected refuse(cause: unknown): void {
    this.fail(cause);
    this.#replace(cause);
  }

  #finishForHandler(): void {
    if (this.isWhole && this.endWhole()) this.onSettled();
    else this.#breakOff();
  }

  #breakOff(): void {
    this.state = "aborted";
    this.transport.abort();
    this.onSettled();
  }

  /** A stream's events come from its connection, so without this their listeners would have no current scope. */
  protected emitInScope(stream: EventEmitter): void {
    const emit = stream.emit as Method;
    // The function gets a name first, for the reason that `patch` gives.
    const inScope = (...args: unknown[]): boolean => {
      if (this.hides(args[0], args[1])) return false;
      try {
        return this.work.enter(() => emit.apply(stream, args)) as boolean;
      } finally {
        if (args[0] === "close") this.afterClose(stream, args[1]);
      }
    };
    stream.emit = inScope;
  }

  /**
   * Bun's own `ws` sends the handshake from native code, where it cannot be held. If the socket has unread bytes, it
   * calls the socket's `write` instead. So the socket reports an unread byte while there is work to commit first.
   */
  protected avoidNativeHandshake(socket: Socket): void {
    Object.defineProperty(socket, "readableLength", {
      configurable: true,
      get: () =>
        Reflect.get(Object.getPrototypeOf(socket), "readableLength", socket) ||
        Number(this.state === "unanswered" && this.awaitsCommit),
    });
  }

  /** Whether a stream's listeners must not get this event. */
  protected hides(_event: unknown, _value: unknown): boolean {
    return false;
  }

  #judge(status: number, succeeded: unknown = status < 400): boolean {
    this.#maySucceed = Boolean(succeeded);
    return this.judge(status, this.#maySucceed);
  }

  /**
   * Called before the handler ends its answer. That end confirms nothing if it follows the loss of the connection, or if
   * the body is short of its `content-length`.
   */
  protected beforeEnd(isShort: boolean): void {
    const { state, transport } = this;
    const isBroken = isShort || !transport.isConnected || transport.isClosing;
    if (state === "unanswered" || !isBroken || this.isWhole) return;
    this.#brokeMidBody = true;
    if (state === "sending" && this.awaitsCommit) this.interrupt();
  }

  #holdHead(): void {
    this.#hold();
    this.work.outcome.postponeNewBeans();
  }

  #hold(): void {
    this.state = "held";
    this.transport.hold();
  }

  #commit(): void {
    this.inTurn(() => {
      if (this.state !== "held") return;
      this.#admitIfWhole();
      if (!this.awaitsCommit) return this.#pass();
      if (
        !this.transport.isConnected || (this.transport.isClosing && (!this.isWhole || this.#brokeMidBody))
      ) return this.#breakOff();
      this.state = "committing";
      this.work.commit((committed) => {
        // The body may have ended during the commit.
        this.#admitIfWhole();
        if (committed && this.state === "committing" && this.awaitsCommit) {
          this.state = "held";
          return this.#commit();
        }
        this.#onCommitEnd?.();
        if (this.state !== "committing") return;
        if (committed) this.#pass();
        else this.#replace(this.commitError);
      });
    });
  }

  /** The beans that a held body has built commit with its head only if the end of that body is held too. */
  #admitIfWhole(): void {
    if (this.hasBody && this.isWhole && !this.#brokeMidBody) this.work.outcome.admitNewBeans();
  }

  #onPass(): void {
    this.state = "sending";
    this.#hasBegun = true;
    this.work.outcome.admitNewBeans();
  }

  #pass(): void {
    const holdsHead = !this.#hasBegun;
    this.#onPass();
    try {
      // The end of the answer is among the held calls, and must not leave while some of its work has not committed.
      if (this.hasBody && (this.isWhole || this.transport.isClosing) && this.awaitsCommit) {
        this.interrupt();
        if (holdsHead) this.transport.passHead();
        return this.#breakOff();
      }
      this.transport.pass();
    } catch (cause) {
      this.fail(cause);
      return this.#breakOff();
    }
    this.#afterPass();
  }

  #afterPass(): void {
    if (this.#lateThrow) this.work.rollBack(Exit.die(this.#lateThrow.cause));
    if ((this.#lateThrow || this.work.outcome.isAborted) && !this.isEnded) this.#finishForHandler();
    else this.onSettled();
  }

  async #replace(cause: unknown): Promise<void> {
    if (this.#hasBegun) return this.#breakOff();
    this.state = "replacing";
    this.transport.hold();
    const bare = {
      status: 500,
      headers: this.keptHeaders(),
      body: new TextEncoder().encode(OWN_BODIES[500]),
    };
    let replacement: Replacement = bare;
    try {
      const response = await this.askOnError(this.hooks.onError, cause);
      if (response) replacement = await replacementOf(response);
    } catch (error) {
      if (error !== cause) this.report(error);
    }
    this.sendReplacement(replacement);
  }

  protected sendReplacement(replacement: Replacement): void {
    this.inTurn(() => {
      if (this.state !== "replacing") return;
      try {
        this.transport.replace(replacement, () => this.end());
      } catch (error) {
        this.report(error);
        this.#breakOff();
      }
    });
  }
}
