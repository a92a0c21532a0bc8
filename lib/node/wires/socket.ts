// HTTP/1 on Node and Deno, where a response is bytes that are written to its socket.

import { Buffer } from "node:buffer";
import type { ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { IS_DENO } from "../../app/internal.ts";
import { type Method, patch } from "../patch.ts";
import { type Refusal, Wire } from "./wire.ts";

/** A whole 500, which ends its connection. */
export function rawRefusal({ headers, body }: Refusal, method: string | undefined): Buffer {
  const fields = Object.entries({ ...headers, "content-length": body.length, connection: "close" })
    .flatMap(([name, values]) => [values].flat().map((value) => `${name}: ${value}\r\n`));
  const head = `HTTP/1.1 500 Internal Server Error\r\n${fields.join("")}\r\n`;
  return Buffer.from(method === "HEAD" ? head : head + body, "latin1");
}

export const isBadEncoding = (encoding: unknown): boolean =>
  typeof encoding === "string" && encoding !== "" && encoding !== "buffer" && !Buffer.isEncoding(encoding);

function corkAround(response: ServerResponse, socket: Socket): void {
  patch(response, "end", (end, args) => {
    socket.cork();
    try {
      return end(...args);
    } finally {
      socket.uncork();
    }
  });
}

const wires = new WeakMap<Socket, SocketWire>();

/** One for each connection, whose responses take turns. */
export class SocketWire extends Wire {
  readonly #socket: Socket;
  readonly #write: Method;
  #response: ServerResponse | undefined;
  #heldBytes = 0;

  private constructor(socket: Socket) {
    super();
    this.#socket = socket;
    this.#write = this.tapData(
      socket,
      "write",
      ([chunk]) => (this.#heldBytes += (chunk as string).length) < socket.writableHighWaterMark,
      // A 100 Continue comes before the head, and a bad encoding must throw at its call.
      ([, encoding]) => (this.state !== "passing" || this.#response!.headersSent) && !isBadEncoding(encoding),
    );
    this.tapHangUp(socket, "end");
    this.tapHangUp(socket, "destroy");
  }

  /** The wire of a response whose turn has come. */
  static of(response: ServerResponse): SocketWire {
    const socket = response.socket!;
    if (!wires.has(socket)) wires.set(socket, new SocketWire(socket));
    const wire = wires.get(socket)!;
    wire.#response = response;
    // Deno's `end` goes around `write`, unless the socket is corked.
    if (IS_DENO) corkAround(response, socket);
    return wire;
  }

  get isConnected(): boolean {
    return this.#socket.writable;
  }

  override pass(): void {
    const socket = this.#socket;
    const wasFull = this.#heldBytes >= socket.writableHighWaterMark;
    // Corked, they go out in one packet. A socket that is destroyed loses what is corked.
    const corks = !this.isHangingUp;
    this.#heldBytes = 0;
    if (corks) socket.cork();
    super.pass();
    if (corks) socket.uncork();
    if (wasFull && !socket.writableNeedDrain) socket.emit("drain");
  }

  protected sendInstead(refusal: Refusal, done: () => void): void {
    const socket = this.#socket;
    const request = this.#response!.req;
    this.#write(rawRefusal(refusal, request.method), () => done());
    while (socket.writableCorked) socket.uncork();
    // To close on an unread upload would reset the connection, and the client might not see the answer.
    if (request.complete) socket.destroySoon();
    else request.once("end", () => socket.destroySoon()).resume();
  }

  protected destroy(): void {
    this.#socket.destroy();
  }
}
