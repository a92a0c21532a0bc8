import type { EventEmitter } from "node:events";
import type { IncomingMessage } from "node:http";
import { Exchange, type Traffic } from "../server/exchange.ts";
import { patch } from "./patch.ts";

export const NODE_REQUEST = "CurrentNodeRequest";

/** What a request and an upgrade share: listeners that run in the scope, and may throw. */
export abstract class EventExchange extends Exchange {
  constructor(traffic: Traffic, request: IncomingMessage) {
    super(traffic, NODE_REQUEST, request);
  }

  answer(emit: () => unknown): void {
    this.work.run(emit, (exit) => {
      if (exit._tag === "Failure") this.onThrow(this.work.errorOf(exit.cause));
    });
  }

  abstract onThrow(cause: unknown): void;

  /** A stream's events belong to its connection, and so would have no current scope. `onClose` comes after its listeners. */
  protected emitInScope(stream: EventEmitter, onClose?: (hadError: unknown) => void): void {
    patch(stream, "emit", (emit, args) => {
      try {
        return this.work.enter(() => emit(...args));
      } finally {
        if (args[0] === "close") onClose?.(args[1]);
      }
    });
  }
}
