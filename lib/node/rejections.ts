// `emit` ignores the promise that an async listener returns. If that promise rejected, nobody would answer the request.

import type { EventEmitter } from "node:events";
import { exchangeOf } from "../server/exchange.ts";
import type { EventExchange } from "./event_exchange.ts";
import type { Method } from "./patch.ts";

const wrappers = new WeakSet<object>();

function wrap(listener: Method): Method {
  function wrapper(this: unknown, ...args: unknown[]): unknown {
    const result = listener.apply(this, args);
    const exchange = exchangeOf(args[0]) as EventExchange | undefined;
    return exchange && result instanceof Promise ? result.catch((cause) => exchange.onThrow(cause)) : result;
  }
  wrappers.add(wrapper);
  // An emitter lists and removes a wrapper by this field.
  return Object.assign(wrapper, { listener });
}

/** Wraps the event's listeners, so that a rejection is treated like a throw in the request's handler. */
export function hearRejections(server: EventEmitter, event: string): void {
  const listeners = server.rawListeners(event) as Method[];
  if (listeners.every((listener) => wrappers.has(listener))) return;
  server.removeAllListeners(event);
  for (const listener of listeners) server.on(event, wrappers.has(listener) ? listener : wrap(listener));
}
