import type { OutgoingHttpHeaders } from "node:http";
import { type Method, patch } from "../patch.ts";

interface HeldCall {
  readonly args: readonly unknown[];
  readonly hangsUp: boolean;
  readonly replay: () => unknown;
}

/** The answer that takes the place of the handler's. */
export interface Refusal {
  readonly headers: OutgoingHttpHeaders;
  readonly body: string;
}

/** Tells a writer that what it wrote is out of its hands. */
function acknowledge(args: readonly unknown[]): void {
  const callback = args.at(-1);
  if (typeof callback === "function") queueMicrotask(() => callback());
}

/**
 * What carries a response to its client. The runtime builds and freezes the response above it by its own rules, so a
 * handler and its middleware see nothing of a hold.
 */
export abstract class Wire {
  #state: "passing" | "holding" | "dropping" = "passing";
  #held: HeldCall[] = [];
  #onSend: (() => void) | undefined;

  /** Whether what is sent can still reach the client. */
  abstract readonly isConnected: boolean;
  protected abstract sendInstead(refusal: Refusal, done: () => void): void;
  protected abstract destroy(): void;

  get state(): "passing" | "holding" | "dropping" {
    return this.#state;
  }

  /** Whether the connection was to be ended behind what is held. */
  get isHangingUp(): boolean {
    return this.#held.some(({ hangsUp }) => hangsUp);
  }

  /** Calls `onSend` just before the first byte of the next response. */
  watch(onSend: () => void): void {
    this.#onSend = onSend;
  }

  hold(): void {
    this.#state = "holding";
  }

  /** Sends what was held, in order. */
  pass(): void {
    this.#state = "passing";
    for (const { replay } of this.#held.splice(0)) replay();
  }

  /** Sends a 500 in the place of what was held, and of all that follows. */
  refuse(refusal: Refusal, done: () => void): void {
    this.#drop();
    if (this.isConnected) return this.sendInstead(refusal, done);
    this.destroy();
    done();
  }

  abort(): void {
    this.#drop();
    this.destroy();
  }

  /** Stands before a method that sends. A call that is not `partOfResponse` goes through. Returns the method. */
  protected tapData(
    target: object,
    name: string,
    result: (args: readonly unknown[]) => unknown,
    partOfResponse: (args: readonly unknown[]) => boolean = () => true,
  ): Method {
    return patch(target, name, (own, args) => {
      const replay = (): unknown => own(...args);
      if (!partOfResponse(args)) return replay();
      const onSend = this.#onSend;
      this.#onSend = undefined;
      if (this.#state === "passing") onSend?.();
      if (this.#state === "passing") return replay();
      if (this.#state === "holding") this.#held.push({ args, replay, hangsUp: false });
      else acknowledge(args);
      return result(args);
    });
  }

  /** Stands before a method that ends the connection, which must not overtake what is held. */
  protected tapHangUp(target: object, name: string): void {
    patch(target, name, (own, args) => {
      const replay = (): unknown => own(...args);
      if (this.#state !== "holding") return replay();
      this.#held.push({ args, replay, hangsUp: true });
      return target;
    });
  }

  #drop(): void {
    this.#state = "dropping";
    for (const { args } of this.#held.splice(0)) acknowledge(args);
  }
}
