// HTTP/1, where an answer is the bytes that are written to a socket. The status is read from those bytes, so it does
// not matter whether a response object wrote them or the handler itself did.

import { Buffer } from "node:buffer";
import { IncomingMessage, ServerResponse, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import process from "node:process";
import { Duplex } from "node:stream";
import { IS_DENO, probe, unsupported } from "../../app/internal.ts";
import { type Method, patch } from "../patch.ts";
import { type Gate, type Replacement, Transport } from "./transport.ts";

const STATUS_LINE = /^HTTP\/1\.\d (\d{3})/;

function statusIn(chunk: string | Uint8Array): number | undefined {
  const match = STATUS_LINE.exec(
    typeof chunk === "string" ? chunk : String.fromCharCode(...chunk.subarray(0, 12)),
  );
  return match ? Number(match[1]) : undefined;
}

/** An interim answer, such as `100 Continue`, comes before the real answer. */
const isInterim = (status: number | undefined): boolean =>
  status !== undefined && status < 200 && status !== 101;

export const isChunk = (chunk: unknown): chunk is string | Uint8Array =>
  typeof chunk === "string" || chunk instanceof Uint8Array;

export const isBadEncoding = (encoding: unknown): boolean =>
  typeof encoding === "string" && encoding !== "" && encoding !== "buffer" && !Buffer.isEncoding(encoding);

const uncork = (socket: Socket): void => socket.uncork();

function bytesOf({ status, headers, body }: Replacement, method: string | undefined): Buffer {
  const fields = Object.entries({ ...headers, "content-length": body.length, connection: "close" })
    .flatMap(([name, values]) => [values].flat().map((value) => `${name}: ${value}\r\n`));
  const head = Buffer.from(
    `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ""}\r\n${fields.join("")}\r\n`,
    "latin1",
  );
  return method === "HEAD" ? head : Buffer.concat([head, body]);
}

/** Node 26 gives an upgrade whose body is still arriving a plain stream, which has no `destroySoon`. */
export const closeSoon = (socket: Socket): unknown => socket.end(() => socket.destroy());

/** A socket is patched once. Its patches ask the transport of the answer whose turn it is. */
const TAP = Symbol("beanpole socket");
type TappedSocket = Socket & { [TAP]?: { current: SocketTransport; write: Method } };

export class SocketTransport extends Transport {
  protected readonly socket: TappedSocket;
  readonly #request: IncomingMessage;
  #heldLength = 0;

  constructor(gate: Gate, request: IncomingMessage, socket: Socket) {
    super(gate);
    this.#request = request;
    this.socket = socket;
  }

  /**
   * Node emits a response's `finish` event at once if the socket has no bytes left to write. That event starts the
   * next pipelined answer and ends the scope, so the held bytes must count as not yet written.
   */
  static #writableLength(this: TappedSocket): number {
    return Reflect.get(Object.getPrototypeOf(this), "writableLength", this) + this[TAP]!.current.#heldLength;
  }

  /** Takes over the socket, once the answers before this one have been sent. */
  takeTurn(): void {
    const { socket } = this;
    // Deno's `response.end` calls the socket's `write` only if the socket is corked, so it is corked until the head.
    // A request that the server of another app has passed on has its cork already.
    if (IS_DENO && socket[TAP]?.current.gate.state !== "unanswered") socket.cork();
    if (socket[TAP]) return void (socket[TAP].current = this);
    const tap = socket[TAP] = {
      current: this as SocketTransport,
      write: patch(socket, "write", (write, args): unknown => tap.current.#write(write, args)),
    };
    patch(socket, "end", (end, args) => {
      // `end` writes its chunk without calling `write`.
      if (isChunk(args[0])) socket.write(...args.splice(0, typeof args[1] === "string" ? 2 : 1) as [string]);
      return tap.current.mayClose(end, args) ? end(...args) : socket;
    });
    patch(
      socket,
      "destroy",
      (destroy, args) => tap.current.mayClose(destroy, args) ? destroy(...args) : socket,
    );
    Object.defineProperty(socket, "writableLength", {
      configurable: true,
      get: SocketTransport.#writableLength,
    });
  }

  get isConnected(): boolean {
    const { socket } = this;
    // When the client leaves, the runtime closes the socket. That call may be held, and then the socket looks open.
    const hasLeft = !this.isPassing && (this.isClosingWithError || (socket.readableEnded && this.isClosing));
    return socket.writable && !socket.destroyed && !hasLeft;
  }

  override pass(): void {
    const { socket } = this;
    const wasFull = this.#heldLength >= socket.writableHighWaterMark;
    this.#heldLength = 0;
    // The cork makes the held writes leave in one packet.
    socket.cork();
    super.pass();
    if (IS_DENO) this.flush();
    else socket.uncork();
    if (wasFull && !socket.writableNeedDrain) socket.emit("drain");
  }

  protected override flush(): void {
    while (this.socket.writableCorked) this.socket.uncork();
  }

  protected sendReplacement(replacement: Replacement, done: () => void): void {
    const { socket } = this;
    const request = this.#request;
    socket[TAP]!.write(bytesOf(replacement, request.method), () => done());
    this.flush();
    // Closing with an unread upload would reset the connection, and the client might not see the answer.
    if (request.complete || Reflect.get(request, "upgrade")) closeSoon(socket);
    else request.once("end", () => closeSoon(socket)).resume();
  }

  protected destroy(): void {
    // While an earlier answer is held, its transport delays this call.
    this.socket.destroy();
  }

  #write(write: Method, args: unknown[]): unknown {
    const chunk = args[0];
    // A wrong argument must throw now, in the caller's stack.
    if (!isChunk(chunk) || isBadEncoding(args[1])) return write(...args);
    const isFirst = this.gate.state === "unanswered";
    const status = isFirst ? statusIn(chunk) : undefined;
    if (isFirst && (isInterim(status) || chunk.length === 0)) {
      const result = write(...args);
      if (IS_DENO) {
        // The client may be waiting for an interim answer, so the cork of `takeTurn` must not keep it back.
        this.socket.uncork();
        this.socket.cork();
      }
      return result;
    }
    if (this.maySend(write, args, status)) {
      if (IS_DENO && isFirst) process.nextTick(uncork, this.socket);
      return write(...args);
    }
    return (this.#heldLength += chunk.length) < this.socket.writableHighWaterMark;
  }
}

export const notHeld = (action: string): Error =>
  unsupported(action, "sends an answer in a way that cannot be held, so its work is not stored");

/** Whether a response sends through its socket's `write`, and waits for it. It is tried on a socket with no connection. */
export const canHold: () => boolean = probe(() => {
  let hasLeft = false;
  const socket = new Duplex({ read() {}, write: () => void (hasLeft = true) }) as Socket;
  // Tools that watch every response see this one too, and they expect the fields of a real request.
  const fields = {
    method: "GET",
    url: "/beanpole-trial",
    httpVersion: "1.1",
    headers: { host: "localhost" },
  };
  const response = new ServerResponse(Object.assign(new IncomingMessage(socket), fields));
  new SocketTransport({ state: "heldHead" } as Gate, response.req, socket).takeTurn();
  response.assignSocket(socket);
  response.end("trial");
  return !hasLeft && !response.writableFinished;
});
