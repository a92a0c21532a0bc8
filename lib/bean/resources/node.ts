// Frees Node's streams, and the Redis client that is built on them.

import { field, has, method } from "../fields.ts";
import type { Releasing } from "./releasing.ts";

export interface NodeStream {
  readonly destroyed?: boolean;
  readonly writable?: boolean;
  readonly writableEnded?: boolean;
  readonly writableFinished?: boolean;
  readonly readableEnded?: boolean;
  listenerCount?(event: string): number;
  end(): void;
  once(event: string, listener: (error: unknown) => void): void;
}

export const isRead = (stream: NodeStream): boolean => (stream.listenerCount?.("data") ?? 0) > 0;

/** Waits for a Node stream to finish. Disposing of the stream destroys it, which would lose its buffered data. */
export async function flush(stream: NodeStream): Promise<void> {
  const transforms = has(stream, "_transform");
  // A transform that nobody reads could never finish.
  if (stream.destroyed || (transforms && !isRead(stream))) return;
  const until = (event: string): Promise<unknown> =>
    new Promise((resolve, reject) => {
      stream.once("error", reject);
      stream.once("close", resolve);
      stream.once(event, resolve);
    });
  if (stream.writable || (stream.writableEnded && !stream.writableFinished)) {
    const finished = until("finish");
    if (stream.writable) stream.end();
    await finished;
  }
  if (transforms && !stream.destroyed && stream.readableEnded === false) await until("end");
}

/** Disposing of a readable stream fails if its reader has destroyed it already, as `consume` does. That is no fault. */
export async function disposeStream(stream: object, name: PropertyKey): Promise<void> {
  try {
    await method(stream, name).call(stream);
  } catch (cause) {
    if (!has(stream, "read") || field(cause, "code") !== "ERR_STREAM_PREMATURE_CLOSE") throw cause;
  }
}

/**
 * Ends an ioredis client. Commands that were queued while it was offline are sent only by `quit`. Otherwise
 * `disconnect` is used, because `quit` would wait behind a blocking command.
 */
export async function disconnect(client: object, { signal }: Releasing): Promise<void> {
  const drop = (): unknown => method(client, "disconnect").call(client);
  if (field(field(client, "offlineQueue"), "length")) {
    signal.addEventListener("abort", drop);
    await Promise.resolve(method(client, "quit").call(client)).catch((cause) => {
      drop();
      throw cause;
    });
  }
  // The client's socket closes a moment after `disconnect` returns.
  const ended = field(client, "status") === "ready" && has(client, "once") &&
    new Promise((resolve) => method(client, "once").call(client, "end", resolve));
  await Promise.all([drop(), ended]);
}
