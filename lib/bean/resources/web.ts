// Frees the web's streams and sockets.

import { field } from "../fields.ts";
import { PATIENCE, type Releasing, within } from "./releasing.ts";

const POLL = 10;

/** Resolves when a stream of Node or of the web has ended or failed. Nothing else can see that through a lock. */
export function ending(stream: object): Promise<unknown> {
  return new Promise((resolve) => process.getBuiltinModule("node:stream").finished(stream as never, resolve));
}

/** Only the holder of a stream's lock can end the stream. The holder gets `millis` for that. */
export async function warnUnlessEnded(stream: object, millis: number, release: Releasing): Promise<void> {
  if (await within(millis, ending(stream), release.signal)) return;
  release.warn(
    "a reader, a writer or a pipe has locked its stream, so the stream is left open. " +
      "Make the reader or writer a bean, call releaseLock(), or await the pipe in a release",
  );
}

export function closeWriter(writer: WritableStreamDefaultWriter): Promise<void> | undefined {
  // Reading `desiredSize` throws once the writer has given up its lock.
  if (field(writer, "desiredSize") === undefined) return;
  return writer.close().catch(() => writer.closed);
}

export function closeWritable(stream: WritableStream, release: Releasing): Promise<void> | undefined {
  return stream.locked ? warnUnlessEnded(stream, PATIENCE, release) : closeWriter(stream.getWriter());
}

export async function cancelReader(reader: ReadableStreamDefaultReader, release: Releasing): Promise<void> {
  // `closed` rejects if the stream had failed before, or if the reader has no lock. Nothing is left to cancel then.
  const cancelled = reader.cancel().catch((cause) =>
    reader.closed.then(() => Promise.reject(cause), () => {})
  );
  // The wait is limited, because one branch of a `tee` is not done until the other branch is cancelled too.
  await within(PATIENCE, cancelled, release.signal);
}

export function cancelReadable(stream: ReadableStream, release: Releasing, millis = 0): Promise<void> {
  if (stream.locked) return warnUnlessEnded(stream, millis, release);
  const reader = stream.getReader();
  return cancelReader(reader, release).finally(() => reader.releaseLock());
}

export async function closeWebSocket(socket: WebSocket, { signal }: Releasing): Promise<void> {
  if (socket.readyState === socket.CLOSED) return;
  const closed = new Promise((resolve) => socket.addEventListener("close", resolve));
  // Closing a socket that is still connecting is an error event, which `ws` throws if it has no listener.
  socket.addEventListener("error", () => {});
  // No event says that the buffer is empty. On Deno, `bufferedAmount` is 0 after `close()`, so this wait comes first.
  while (socket.bufferedAmount > 0 && !signal.aborted) {
    if (await within(POLL, closed, signal)) return;
  }
  socket.close();
  await within(PATIENCE, closed, signal);
}
