// HTTP/1 on Bun, which sends a response without calling its socket's `write`. So the response's own methods are held
// as well. They are patched on the prototype, below any middleware, and Bun's own `writeHead` still freezes the head.

import { ServerResponse } from "node:http";
import type { Socket } from "node:net";
import process from "node:process";
import { unsupported } from "../../app/internal.ts";
import { type Method, patch } from "../patch.ts";
import { isBadEncoding, isChunk, SocketTransport } from "./socket.ts";
import type { Gate } from "./transport.ts";

const FROZEN = Symbol("frozen");

const isSendable = ([chunk, encoding]: readonly unknown[]): boolean =>
  (!chunk || typeof chunk === "function" || isChunk(chunk)) && !isBadEncoding(encoding);

/** Runs `send` until it has frozen the head, and stops it there. Returns whether the head is frozen. */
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

/** Whether a call is valid and would send something. Any other call goes to Bun at once, which refuses it. */
function wouldSend(response: ServerResponse, name: string, method: Method, args: unknown[]): boolean {
  if (response.finished) return name === "flushHeaders";
  if (!response.headersSent && !freezeHead(response, () => method(...args))) return false;
  // Bun does not look at the chunk if the response can have no body.
  return isSendable(args) || Reflect.get(response, "_hasBody") === false;
}

/**
 * Bun's own `ws` sends the handshake from native code, where it cannot be held. If the socket has unread bytes, `ws`
 * calls the socket's `write` instead. So the socket reports an unread byte while there is work to commit first.
 */
export function avoidNativeHandshake(socket: Socket, gate: Gate): void {
  const ws = process.getBuiltinModule("ws") as
    | { WebSocket?: { prototype: { setSocket?: unknown } } }
    | undefined;
  if (!String(ws?.WebSocket?.prototype.setSocket).includes("readableLength")) {
    throw unsupported(
      "open a WebSocket",
      "sends a handshake in an unknown way, so it could not wait for a commit",
    );
  }
  Object.defineProperty(socket, "readableLength", {
    configurable: true,
    get: () =>
      Reflect.get(Object.getPrototypeOf(socket), "readableLength", socket) ||
      Number(gate.state === "unanswered" && gate.awaitsCommit),
  });
}

const TRANSPORT = Symbol("beanpole transport");
type HeldResponse = ServerResponse & { [TRANSPORT]?: BunTransport };

export class BunTransport extends SocketTransport {
  static #isPrototypePatched = false;
  readonly #response: ServerResponse;
  readonly #frozenStatus: () => number | undefined;
  #wasFull = false;
  #isEndHeld = false;

  /** `frozenStatus` gives the status that the response had when its head was frozen. */
  constructor(gate: Gate, response: HeldResponse, frozenStatus: () => number | undefined) {
    super(gate, response.req, response.req.socket);
    this.#response = response;
    this.#frozenStatus = frozenStatus;
    response[TRANSPORT] = this;
    if (!BunTransport.#isPrototypePatched) BunTransport.#patchPrototype();
    // Bun 1.4 answers 200 for a response that is destroyed before it is sent, unless the socket is destroyed first.
    const { destroy } = response;
    response.destroy = (error) => {
      if (!response.finished) this.socket.destroy();
      return destroy.call(response, error);
    };
    patch(response, "destroy", (own, args) => this.mayClose(own, args) ? own(...args) : response);
  }

  /** The patches do nothing to a response of a server that is not Beanpole's. */
  static #patchPrototype(): void {
    BunTransport.#isPrototypePatched = true;
    const prototype = ServerResponse.prototype as unknown as Record<string, Method>;
    for (const name of ["flushHeaders", "write", "end"]) {
      const own = prototype[name];
      prototype[name] = function (this: HeldResponse, ...args: unknown[]): unknown {
        const transport = this[TRANSPORT];
        return transport ? transport.#send(name, own.bind(this), args) : own.apply(this, args);
      };
    }
  }

  #send(name: string, method: Method, args: unknown[]): unknown {
    const response = this.#response;
    if (!wouldSend(response, name, method, args) || this.maySend(method, args, this.#frozenStatus())) {
      return method(...args);
    }
    if (name === "end") return Object.assign(response, { finished: this.#isEndHeld = true });
    if (name === "write") return !(this.#wasFull = true);
  }

  override pass(): void {
    const response = this.#response;
    if (this.#isEndHeld) response.finished = this.#isEndHeld = false;
    super.pass();
    if (this.#wasFull && !response.writableNeedDrain) response.emit("drain");
  }
}
