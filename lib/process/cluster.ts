// Tells a worker of `node:cluster` that its primary has let it go.

import type { Cluster } from "node:cluster";
import { field } from "../bean/fields.ts";

const POLL = 100;

/** Calls `close` when the primary has ended or has called `worker.disconnect()`. Returns a function that stops this. */
export function onDisconnect(close: () => void): () => void {
  // The first test saves loading the module. In a worker thread of Deno, reading `connected` throws.
  const worker = field(process, "connected")
    ? (process.getBuiltinModule("node:cluster") as unknown as Cluster).worker
    : undefined;
  if (!worker) return () => {};
  const disconnected = (): void => {
    // Right after this event, Node ends a worker that has not asked for the disconnection itself.
    if (!worker.exitedAfterDisconnect) worker.disconnect();
    close();
  };
  worker.on("disconnect", disconnected);
  // After the primary's `disconnect()`, the event comes only when the last client has gone. This flag is set at once.
  const timer = setInterval(() => worker.exitedAfterDisconnect && close(), POLL);
  return () => {
    clearInterval(timer);
    worker.off("disconnect", disconnected);
  };
}
