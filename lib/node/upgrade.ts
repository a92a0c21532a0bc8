import type { IncomingMessage, OutgoingHttpHeaders } from "node:http";
import type { Socket } from "node:net";
import { hiddenField, IS_BUN } from "../app/internal.ts";
import type { Traffic } from "../server/exchange.ts";
import { EventExchange, type Hooks } from "./event_exchange.ts";
import { closeSoon, SocketTransport } from "./transports/socket.ts";
import type { Replacement } from "./transports/transport.ts";

const QUIET_MILLIS = 1000;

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
  #isClosed = false;

  constructor(traffic: Traffic, request: IncomingMessage, socket: Socket, hooks: Hooks) {
    super(traffic, request, hooks);
    this.#socket = socket;
    this.transport = new SocketTransport(this, request, socket);
    this.transport.takeTurn();
    if (IS_BUN) this.avoidNativeHandshake(socket);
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

  beforeBody(): void {}

  override onThrow(cause: unknown): void {
    this.#noteNativeHandshake();
    super.onThrow(cause);
  }

  protected get isWhole(): boolean {
    return this.state !== "unanswered";
  }

  /** `succeeded` takes a response, and a handshake has none. */
  protected askSucceeded(): undefined {}

  protected keptHeaders(): OutgoingHttpHeaders {
    return {};
  }

  protected endWhole(): boolean {
    return false;
  }

  protected onSettled(): void {
    if (this.#isClosed) this.end();
  }

  protected override sendReplacement(replacement: Replacement): void {
    // Node has taken its own error listener off the socket, and the failed listener may not have added one.
    this.#socket.on("error", () => {});
    super.sendReplacement(replacement);
  }

  protected afterClose(_socket: unknown, hadError: unknown): void {
    this.#isClosed = true;
    if (hadError || (this.state !== "sending" && this.awaitsCommit)) this.interrupt();
    if (this.state !== "committing") this.end();
  }

  #noteNativeHandshake(): void {
    if (this.state === "unanswered" && webSocketOn(this.#socket)) {
      this.state = "sending";
    }
  }

  /** An owner that ignores the drain would delay the stop until its deadline. Its client will reconnect. */
  #endWhenQuiet(): void {
    const socket = this.#socket;
    const connection = this.request.socket;
    let written = connection.bytesWritten;
    const timer = setInterval(() => {
      const isUnowned = !this.watchesDrain && webSocketOn(socket) === undefined;
      if (isUnowned && written > 0 && written === connection.bytesWritten) closeSoon(socket);
      written = connection.bytesWritten;
    }, QUIET_MILLIS);
    socket.once("close", () => clearInterval(timer));
    if (socket.destroyed) clearInterval(timer);
  }
}
