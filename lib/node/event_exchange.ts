import type { EventEmitter } from "node:events";
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import process from "node:process";
import * as Exit from "effect/Exit";
import { isThenable, transition } from "../app/internal.ts";
import { Exchange, type Traffic } from "../server/exchange.ts";
import { OWN_BODIES } from "../server/listener.ts";
import type { Method } from "./patch.ts";
import { ANSWER_STATES, type AnswerState } from "./state.ts";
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
 * The part that a request and an upgrade share, which owns the state of the answer. Every byte of the answer goes through
 * a transport, which asks this class first. So a success leaves only after the commit, however the handler wrote it.
 */
export abstract class EventExchange extends Exchange implements Gate {
  protected abstract readonly transport: Transport;
  /** Whether the response, or the socket of an upgrade, has closed. */
  protected isClosed = false;
  #state: AnswerState = "unanswered";
  /** Whether the handler threw, or dropped the connection, before its body was whole. */
  #brokeMidBody = false;
  /** What the handler threw at a time when the throw could no longer change the answer. */
  #lateThrow: { readonly cause: unknown } | undefined;

  constructor(
    traffic: Traffic,
    protected readonly request: IncomingMessage,
    protected readonly hooks: Hooks,
  ) {
    super(traffic, NODE_REQUEST, request);
  }

  /** Whether a body follows the head. The beans that are built after the head then commit before that body ends. */
  protected abstract readonly hasBody: boolean;
  /** Whether the handler has written every byte of its answer. */
  protected abstract readonly isWhole: boolean;
  /** Whether the handler has also ended its answer, so that a throw leaves nothing to break off. */
  protected abstract readonly isEnded: boolean;
  /** Called when a held answer has been sent, or when the answer has been aborted. */
  protected abstract onSettled(): void;
  /** Called after the listeners of a stream that was given to `emitInScope` have had an event. */
  protected abstract afterEvent(stream: EventEmitter, event: unknown, value: unknown): void;

  get state(): AnswerState {
    return this.#state;
  }

  protected get isHeld(): boolean {
    return this.#state === "heldHead" || this.#state === "heldEnd";
  }

  // The next five methods suit an upgrade, which has no response object. `NodeExchange` overrides them.

  /** Whether an answer with this status is a success. If the result is undefined, the status decides. */
  protected askSucceeded(_status: number): boolean | PromiseLike<boolean> | undefined {
    return undefined;
  }

  /** The headers of the handler's answer that the bare 500 keeps. */
  protected keptHeaders(): OutgoingHttpHeaders {
    return {};
  }

  /** Ends a whole answer for a handler that has failed. Returns false if the answer cannot be ended. */
  protected endWhole(): boolean {
    return false;
  }

  /** Whether a stream's listeners must not get this event. */
  protected hides(_event: unknown, _value: unknown): boolean {
    return false;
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
    const isUndecided = this.#state === "unanswered" || this.isHeld;
    if (this.isCommitting || (isUndecided && this.isWhole)) {
      // The throw does not change an answer that is whole, or whose commit has begun.
      this.report(cause);
      this.#lateThrow = { cause };
      this.#brokeMidBody ||= !this.isWhole;
    } else if (isUndecided) this.refuse(cause);
    else {
      this.fail(cause);
      if (this.#state === "sending" && !this.isEnded) this.#finishForHandler();
    }
  }

  beforeHead(status: number | undefined): void {
    if (!this.transport.isConnected) return;
    if (status === undefined && this.awaitsCommit) return this.refuse(new Error(NO_STATUS));
    try {
      const succeeded = status === undefined || this.askSucceeded(status);
      if (isThenable(succeeded)) {
        this.#holdHead();
        Promise.resolve(succeeded).then((verdict) => {
          if (!this.isHeld) return;
          this.judge(status!, verdict);
          this.#commit();
        }, (cause) => this.isHeld && this.refuse(cause));
      } else if (this.judge(status ?? 200, succeeded)) {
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

  /** Holds a part of the body for a tick. If that part is the last, the beans that the body has built commit first. */
  beforeBody(): void {
    if (!this.hasBody || !this.awaitsCommit || this.isClosed) return;
    this.#enter("heldEnd");
    process.nextTick(() => this.isWhole ? this.#commit() : this.isHeld && this.#pass());
  }

  breakOff(): void {
    if (this.#state !== "aborted") this.#enter("aborted");
    this.transport.abort();
    this.onSettled();
  }

  override abort(): void {
    // A commit that has begun may still store the work, and then the client must be told.
    if (!this.isCommitting) this.breakOff();
    super.abort();
  }

  /** Ends the scope as an interruption, because the response has closed before its answer was complete. */
  protected endEarly(): void {
    if (this.#state === "sending") this.#enter("cut");
    else if (this.#state !== "cut" && this.#state !== "aborted") this.#enter("aborted");
    this.interrupt();
    this.end();
  }

  /** Records that the runtime has sent the head without asking the transport. */
  protected noteHeadSent(): void {
    if (this.#state === "unanswered") this.#enter("sending");
  }

  /** Fails the scope, and answers with an error if the handler's answer has not begun to leave. */
  protected refuse(cause: unknown): void {
    this.fail(cause);
    this.#replace(cause);
  }

  #finishForHandler(): void {
    if (this.isWhole && this.endWhole()) this.onSettled();
    else this.breakOff();
  }

  /** Runs a stream's listeners in the scope. Its events come from the connection, where no scope is current. */
  protected emitInScope(stream: EventEmitter): void {
    const emit = stream.emit as Method;
    // The function gets a name first, for the reason that `patch` gives.
    const inScope = (...args: unknown[]): boolean => {
      if (this.hides(args[0], args[1])) return false;
      try {
        return this.work.enter(() => emit.apply(stream, args)) as boolean;
      } finally {
        this.afterEvent(stream, args[0], args[1]);
      }
    };
    stream.emit = inScope;
  }

  /**
   * Called before the handler ends its answer. The beans that the body has built must not commit if the connection has
   * been lost, or if the body is shorter than its `content-length`.
   */
  protected beforeEnd(isShort: boolean): void {
    const { state, transport } = this;
    const isBroken = isShort || !transport.isConnected || transport.isClosing;
    if (state === "unanswered" || !isBroken || this.isWhole) return;
    this.#brokeMidBody = true;
    if (state === "sending" && this.awaitsCommit) this.interrupt();
  }

  #enter(state: AnswerState): void {
    this.#state = transition(ANSWER_STATES, this.#state, state);
  }

  #holdHead(): void {
    this.#enter("heldHead");
    this.work.outcome.postponeNewBeans();
  }

  /** Runs again after each commit, because a body that ended during the commit may have built more beans. */
  #commit(): void {
    this.inTurn(() => {
      if (!this.isHeld || this.isCommitting) return;
      const { transport } = this;
      const isIntact = this.isWhole && !this.#brokeMidBody;
      // The beans that a held body has built commit with its head only if the end of that body is held too.
      if (this.hasBody && isIntact) this.work.outcome.admitNewBeans();
      if (!this.awaitsCommit) return this.#pass();
      this.commitHeld({
        isDeliverable: transport.isConnected && (isIntact || !transport.isClosing),
        send: () => this.#commit(),
        replace: (cause) => this.#replace(cause),
        drop: () => this.breakOff(),
      });
    });
  }

  #onPass(): void {
    this.#enter("sending");
    this.work.outcome.admitNewBeans();
  }

  #pass(): void {
    const holdsHead = this.#state === "heldHead";
    this.#onPass();
    try {
      // The end of the answer is among the held calls, and must not leave while some of its work has not committed.
      if (this.hasBody && (this.isWhole || this.transport.isClosing) && this.awaitsCommit) {
        this.interrupt();
        if (holdsHead) this.transport.passHead();
        return this.breakOff();
      }
      this.transport.pass();
    } catch (cause) {
      this.fail(cause);
      return this.breakOff();
    }
    this.#afterPass();
  }

  #afterPass(): void {
    if (this.#lateThrow) this.work.rollBack(Exit.die(this.#lateThrow.cause));
    if ((this.#lateThrow || this.work.outcome.isAborted) && !this.isEnded) this.#finishForHandler();
    else this.onSettled();
  }

  #replace(cause: unknown): void {
    if (this.#state === "sending" || this.#state === "heldEnd") return this.breakOff();
    if (this.#state !== "unanswered" && this.#state !== "heldHead") return;
    this.#enter("replacing");
    const bare = {
      status: 500,
      headers: this.keptHeaders(),
      body: new TextEncoder().encode(OWN_BODIES[500]),
    };
    this.replace(
      this.hooks.onError,
      cause,
      async (response) => this.sendReplacement(response ? await replacementOf(response) : bare),
    );
  }

  protected sendReplacement(replacement: Replacement): void {
    this.inTurn(() => {
      if (this.#state !== "replacing") return;
      this.#enter("replaced");
      try {
        this.transport.replace(replacement, () => this.end());
      } catch (error) {
        this.report(error);
        this.breakOff();
      }
    });
  }
}
