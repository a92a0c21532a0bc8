// HTTP/1 on Bun, which sends a response without its socket's `write`. The head is frozen by Bun's own `writeHead`, and
// the calls that would send are held on the response itself, beneath every middleware.

import type { ServerResponse } from "node:http";
import type { Socket } from "node:net";
import type { Method } from "../patch.ts";
import { isBadEncoding, rawRefusal } from "./socket.ts";
import { type Refusal, Wire } from "./wire.ts";

const FROZEN = Symbol("frozen");

const isSendable = ([chunk, encoding]: readonly unknown[]): boolean =>
  (!chunk || typeof chunk === "function" || typeof chunk === "string" || chunk instanceof Uint8Array) &&
  !isBadEncoding(encoding);

/** Lets `send` go as far as freezing the head, and no further. Says whether it got there. */
function freezeHead(response: ServerResponse, send: () => unknown): boolean {
  const { writeHead } = response;
  response.writeHead = (...args: unknown[]): never => {
    (writeHead as Method).apply(response, args);
    throw FROZEN;
  };
  try {
    send();
  } catch (error) {
    if (error !== FROZEN) throw error;
  } finally {
    response.writeHead = writeHead;
  }
  return response.headersSent;
}

export class BunWire extends Wire {
  readonly #response: ServerResponse;
  readonly #socket: Socket;
  #wasFull = false;

  constructor(response: ServerResponse) {
    super();
    this.#response = response;
    this.#socket = response.req.socket;
    const results = {
      flushHeaders: () => {},
      write: () => !(this.#wasFull = true),
      end: () => Object.assign(response, { finished: true }),
    };
    for (const [name, result] of Object.entries(results)) {
      const own: Method = this.tapData(response, name, result, (args) => {
        // Bun has its own ways to refuse what comes after the end.
        if (response.finished) return name === "flushHeaders";
        if (!response.headersSent && !freezeHead(response, () => own(...args))) return false;
        // What is wrong must throw at its call. Bun does not look at the body of a response that has none.
        return isSendable(args) || Reflect.get(response, "_hasBody") === false;
      });
    }
    // Bun 1.4 answers 200 for a response that is destroyed before it is sent.
    const { destroy } = response;
    response.destroy = (
      error,
    ) => (response.finished || this.#socket.destroy(), destroy.call(response, error));
    this.tapHangUp(response, "destroy");
  }

  get isConnected(): boolean {
    return this.#socket.writable && !this.#socket.destroyed;
  }

  override hold(): void {
    super.hold();
    // While it is queued, the socket is another response's.
    if (this.#response.socket) this.tapHangUp(this.#socket, "destroy");
  }

  override pass(): void {
    const response = this.#response;
    this.#restore();
    response.finished = false;
    super.pass();
    if (this.#wasFull && !response.writableNeedDrain) response.emit("drain");
  }

  protected sendInstead(refusal: Refusal, done: () => void): void {
    this.#restore();
    this.#socket.end(rawRefusal(refusal, this.#response.req.method), () => done());
  }

  protected destroy(): void {
    this.#restore();
    this.#socket.destroy();
  }

  #restore(): void {
    Reflect.deleteProperty(this.#socket, "destroy");
  }
}
