import type { IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import type { Traffic } from "../server/exchange.ts";
import { EventExchange } from "./event_exchange.ts";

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
    });
  }

  override cut(): void {
    this.#socket.destroy();
    super.cut();
  }

  onThrow(cause: unknown): void {
    this.fail(cause);
    this.#socket.destroy();
  }
}
