// Passes a streamed body on to the host, so that the server learns how the body ends, and can end it.

import { IS_WORKERD } from "../app/internal.ts";
import type { BodyReader } from "./body.ts";
import { sleep } from "./hosts.ts";

export type RelayEnd = "complete" | "cancelled" | { readonly cause: unknown };

/** The request that a streamed body belongs to. */
export interface RelayOwner {
  /** Runs the body's own code in the request's scope. */
  enter<A>(run: () => A): A;
  /** Awaited before the client can know that the body is complete. It rejects if the body must not look complete. */
  confirm(): Promise<void> | undefined;
  /** The error that the host is to read when the body has failed with `cause`. */
  errorFor(cause: unknown): unknown;
  /** Called at most once. */
  onEnd(end: RelayEnd): void;
}

type Controller = ReadableStreamDefaultController<Uint8Array>;

export class Relay {
  readonly stream: ReadableStream<Uint8Array>;
  readonly #source: BodyReader;
  readonly #owner: RelayOwner;
  /** The bytes that the `content-length` header still promises, or `NaN` without that header. */
  #bytesLeft: number;
  #hasBegun = false;
  #hasEnded = false;
  #aborted: { readonly reason: unknown } | undefined;

  constructor(source: BodyReader, owner: RelayOwner) {
    this.#source = source;
    this.#owner = owner;
    this.#bytesLeft = Number(source.headers.get("content-length") ?? NaN);
    this.stream = new ReadableStream({
      pull: (controller) => this.#pull(controller),
      cancel: (reason) => this.#cancel(reason),
    }, { highWaterMark: 0 });
  }

  get hasEnded(): boolean {
    return this.#hasEnded;
  }

  /** Stops the source, and lets the body end as a complete one. */
  finishEarly(): void {
    this.#source.cancel();
  }

  /** Stops the source. The host's next read fails, so the client cannot take the body for a complete one. */
  abort(reason: unknown): void {
    if (!this.#hasEnded) this.#aborted = { reason };
    this.#cancel(reason);
  }

  /** Stops the source of a body that the host will not read any further. The owner is not told. */
  discard(): void {
    this.#hasEnded = true;
    this.#source.cancel();
  }

  async #pull(controller: Controller): Promise<void> {
    // If the client has left and the first chunk is ready at once, workerd drops the stream and never cancels it.
    if (IS_WORKERD && !this.#hasBegun) await sleep(1);
    this.#hasBegun = true;
    try {
      const { done, value } = await this.#owner.enter(() => this.#source.read());
      // With a content-length, the last byte already tells the client that the body is complete.
      if (!this.#hasEnded && (done || value.length >= this.#bytesLeft)) await this.#owner.confirm();
      if (this.#aborted) controller.error(this.#owner.errorFor(this.#aborted.reason));
      if (this.#hasEnded) return;
      if (done) {
        controller.close();
        return this.#end("complete");
      }
      this.#bytesLeft -= value.length;
      controller.enqueue(value);
    } catch (cause) {
      controller.error(this.#owner.errorFor(cause));
      this.#end({ cause }, cause);
    }
  }

  #cancel(reason: unknown): void {
    // A host may cancel the stream as soon as it has all the bytes that were promised.
    this.#end(this.#bytesLeft === 0 ? "complete" : "cancelled", reason);
  }

  #end(end: RelayEnd, reason?: unknown): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#source.cancel(reason);
    this.#owner.onEnd(end);
  }
}
