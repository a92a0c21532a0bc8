import type { IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import { changeNotice, hiddenField } from "../app/internal.ts";
import type { Traffic } from "../server/exchange.ts";
import { EventExchange, type Hooks } from "./event_exchange.ts";
import { closeSoon, SocketTransport } from "./transports/socket.ts";
import type { Replacement } from "./transports/transport.ts";

const QUIET_MILLIS = 1000;
const NO_CLOSE_FRAME = "a WebSocket gets no close frame at this stop. Close it when scope.draining aborts. " +
  `If the ws package owns it, then ${
    changeNotice("keeps its WebSocket in an unknown place", "this version of ws")
  }`;

/** The `ws` package leaves its WebSocket on the socket, under a symbol. */
function webSocketOn(socket: Socket): { close?(code: number): void } | undefined {
  return hiddenField(socket, "websocket") as { close?(code: number): void } | undefined;
}

/**
 * A connection that an `upgrade` or `connect` listener has taken over. The handshake is its answer, and its scope lasts
 * until the socket closes. Only the socket's owner knows where a frame ends. So at a drain `ws` is asked to close the
 * socket, and any other owner is told by `scope.draining`.
 */
export class UpgradeExchange extends EventExchange {
  protected readonly transport: SocketTransport;
  protected readonly isEnded = false;
  protected readonly hasBody = false;
  readonly #socket: Socket;

  constructor(traffic: Traffic, request: IncomingMessage, socket: Socket, hooks: Hooks) {
    super(traffic, request, hooks);
    this.#socket = socket;
    this.transport = new SocketTransport(this, request, socket);
    this.transport.takeTurn();
    // This listener runs before that of `ws`, which takes its WebSocket off the socket.
    socket.once("close", () => this.#noteNativeHandshake());
    this.emitInScope(socket);
    const goAway = (): void => webSocketOn(socket)?.close?.(1001);
    this.onDrain(() => {
      goAway();
      // The handshake may be still to come. `ws` begins to listen for data once it has finished the handshake.
      socket.on("newListener", (event) => event === "data" && queueMicrotask(goAway));
      if (request.headers.upgrade?.toLowerCase() === "websocket") this.#endWhenQuiet();
    });
  }

  override beforeHead(status: number | undefined): void {
    // A client that was refused may keep its half of the connection open, and must not keep the scope open with it.
    if (status !== undefined && status >= 400) this.#socket.once("finish", () => this.end());
    super.beforeHead(status);
  }

  override onThrow(cause: unknown): void {
    this.#noteNativeHandshake();
    super.onThrow(cause);
  }

  protected get isWhole(): boolean {
    return this.state !== "unanswered";
  }

  protected onSettled(): void {
    if (this.isClosed) this.end();
  }

  protected override sendReplacement(replacement: Replacement): void {
    // Node has taken its own error listener off the socket, and the failed listener may not have added one.
    this.#socket.on("error", () => {});
    super.sendReplacement(replacement);
  }

  protected afterEvent(_socket: unknown, event: unknown, hadError: unknown): void {
    if (event !== "close") return;
    this.isClosed = true;
    if (hadError || (this.state !== "sending" && this.awaitsCommit)) this.interrupt();
    if (!this.isCommitting) this.end();
  }

  /** With no work to commit, Bun's `ws` sends its handshake from native code. */
  #noteNativeHandshake(): void {
    if (webSocketOn(this.#socket)) this.noteHeadSent();
  }

  /** Closes a quiet WebSocket whose owner ignores the drain, and which would delay the stop until its deadline. */
  #endWhenQuiet(): void {
    const socket = this.#socket;
    const connection = this.request.socket;
    let written = connection.bytesWritten;
    const timer = setInterval(() => {
      const isUnowned = !this.watchesDrain && webSocketOn(socket) === undefined;
      if (isUnowned && written > 0) this.traffic.host.warn(NO_CLOSE_FRAME);
      if (isUnowned && written > 0 && written === connection.bytesWritten) closeSoon(socket);
      written = connection.bytesWritten;
    }, QUIET_MILLIS);
    socket.once("close", () => clearInterval(timer));
    if (socket.destroyed) clearInterval(timer);
  }
}
