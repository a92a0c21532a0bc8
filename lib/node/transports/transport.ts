import type { OutgoingHttpHeaders } from "node:http";
import type { Method } from "../patch.ts";
import type { AnswerState } from "../state.ts";

/** The answer that is sent in the place of the handler's answer. */
export interface Replacement {
  readonly status: number;
  readonly headers: OutgoingHttpHeaders;
  readonly body: Uint8Array;
}

/** Decides what a transport may send. Each method may change `state`, to keep back the bytes that it was told of. */
export interface Gate {
  readonly state: AnswerState;
  /** Whether the answer must not look whole yet, because there is work that has not committed. */
  readonly awaitsCommit: boolean;
  /** Called before the first byte of the answer. The status is undefined if those bytes are not a status line. */
  beforeHead(status: number | undefined): void;
  /** Called before each later part of the answer. */
  beforeBody(): void;
  /** Aborts the answer. */
  breakOff(): void;
}

interface HeldCall {
  readonly method: Method;
  readonly args: readonly unknown[];
  readonly closes: boolean;
}

/** Calls the callback of a write that is dropped, so that its writer does not wait for ever. */
function acknowledge(args: readonly unknown[]): void {
  const callback = args.at(-1);
  if (typeof callback === "function") queueMicrotask(() => callback());
}

/**
 * Carries one answer to its client, and can hold that answer back. A transport works below the response object, so the
 * handler and its middleware see the runtime's usual behaviour while the answer is held.
 */
export abstract class Transport {
  #held: HeldCall[] = [];

  constructor(protected readonly gate: Gate) {}

  /** Whether bytes that are sent now can still reach the client. */
  abstract readonly isConnected: boolean;
  protected abstract sendReplacement(replacement: Replacement, done: () => void): void;
  protected abstract destroy(): void;

  /** Whether a call that closes the connection is among the held calls. */
  get isClosing(): boolean {
    return this.#held.some(({ closes }) => closes);
  }

  /** Whether one of those calls passes an error, as the runtime's does when the connection is reset. */
  protected get isClosingWithError(): boolean {
    return this.#held.some(({ closes, args }) => closes && args[0] instanceof Error);
  }

  /** Makes the held calls, in order. */
  pass(): void {
    const held = this.#held;
    this.#held = [];
    for (const { method, args, closes } of held) {
      if (closes) this.flush();
      method(...args);
    }
  }

  /** Makes the first held call, which sends the head, and drops the others. */
  passHead(): void {
    for (const { args } of this.#held.splice(1)) acknowledge(args);
    this.pass();
  }

  /** Sends `replacement`, and drops the held calls. */
  replace(replacement: Replacement, done: () => void): void {
    this.#drop();
    if (this.isConnected) return this.sendReplacement(replacement, done);
    this.destroy();
    done();
  }

  /** Breaks off the answer, so that the client cannot take it for a whole one. */
  abort(): void {
    this.#drop();
    this.flush();
    this.destroy();
  }

  /** Sends the bytes that have passed but are still buffered, because closing the connection would lose them. */
  protected flush(): void {}

  protected get isPassing(): boolean {
    const { state } = this.gate;
    return state === "unanswered" || state === "sending" || state === "cut";
  }

  get #isHolding(): boolean {
    const { state } = this.gate;
    return state === "heldHead" || state === "heldEnd" || state === "replacing";
  }

  /**
   * Asks the gate about a call that sends bytes. Returns true if the caller may make the call now. Otherwise the call
   * has been held or dropped. `status` matters only for the first call.
   */
  protected maySend(method: Method, args: readonly unknown[], status?: number): boolean {
    const { gate } = this;
    if (gate.state === "unanswered") gate.beforeHead(status);
    else if (gate.state === "sending") gate.beforeBody();
    if (this.isPassing) return true;
    if (this.#isHolding) this.#held.push({ method, args, closes: false });
    else acknowledge(args);
    if (gate.state === "aborted") this.abort();
    return false;
  }

  /** Like `maySend`, for a call that closes the connection. Such a call must not overtake the held bytes. */
  protected mayClose(method: Method, args: readonly unknown[]): boolean {
    if (!this.#isHolding) {
      this.flush();
      return true;
    }
    this.#held.push({ method, args, closes: true });
    return false;
  }

  #drop(): void {
    for (const { args } of this.#held.splice(0)) acknowledge(args);
  }
}
