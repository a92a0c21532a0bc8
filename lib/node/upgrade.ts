import type { IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import type { Traffic } from "../server/exchange.ts";
import { EventExchange } from "./event_exchange.ts";

const QUIET_MILLIS = 1000;

/** The `ws` package leaves its WebSocket on the socket, under a symbol. */
function webSocketOn(socket: Socket): { close?(code: number): void } | undefined {
  const field = Object.getOwnPropertySymbols(socket).find(({ description }) => description === "websocket");
  return field && Reflect.get(socket, field);
}

/**
 * A connection that a listener has taken over. Its scope lasts as long as it does. Only its owner knows where a frame
 * ends, so at a drain `ws` is asked to close it, and any other owner has `scope.draining`.
 */
export class UpgradeExchange extends EventExchange {
  readonly #socket: Socket;

  constructor(traffic: Traffic, request: IncomingMessage, socket: Socket) {
    super(traffic, request);
    this.#socket = socket;
    this.emitInScope(socket, (hadError) => {
      if (hadError) this.interrupt();
      this.end();
    });
    const goAway = (): void => webSocketOn(socket)?.close?.(1001);
    this.onDrain(() => {
      goAway();
      // If the handshake is still to come, it ends with `ws` beginning to listen.
      socket.on("newListener", (event) => event === "data" && queueMicrotask(goAway));
      if (request.headers.upgrade?.toLowerCase() === "websocket") this.#endWhenQuiet();
    });
  }

  /** An owner that knows nothing of the drain would hold it to its deadline, and the client reconnects. */
  #endWhenQuiet(): void {
    const socket = this.#socket;
    let written = socket.bytesWritten;
    const timer = setInterval(() => {
      const isUnowned = !this.isHeeded && webSocketOn(socket) === undefined;
      if (isUnowned && written > 0 && written === socket.bytesWritten) socket.destroySoon();
      written = socket.bytesWritten;
    }, QUIET_MILLIS);
    socket.once("close", () => clearInterval(timer));
    if (socket.destroyed) clearInterval(timer);
  }

  override abort(): void {
    this.#socket.destroy();
    super.abort();
  }

  onThrow(cause: unknown): void {
    this.fail(cause);
    this.#socket.destroy();
  }
}
