// Output that is still queued when the process exits is lost. Node and Bun write a pipe in the background, and
// many loggers write their files so.

import { changeNotice, hiddenField, IS_BUN, probe } from "../app/internal.ts";

export const FLUSH_PATIENCE = 30_000;
const LOGGER_PATIENCE = 1000;

type Stream = typeof process.stdout | typeof process.stderr;

/** Bun's streams always say that nothing is queued. The real queue is a sink that they keep under a symbol. */
function bunSink(stream: Stream): { flush?(): unknown } | undefined {
  return hiddenField(stream, "kWriteStreamFastPath") as { flush?(): unknown } | undefined;
}

const checkBunSink = probe(
  () => !IS_BUN || bunSink(process.stdout)?.flush !== undefined,
  () =>
    changeNotice(
      "queues its output in an unknown way, so the exit may cut off what a slow reader has yet to read",
    ),
);

function flush(stream: Stream): Promise<boolean> | boolean {
  const sink = bunSink(stream);
  if (!sink?.flush && stream.writableLength === 0) return true;
  return new Promise((resolve) => {
    const timer = setTimeout(() => resolve(false), FLUSH_PATIENCE);
    stream.once("error", () => resolve(false));
    const end = (error?: unknown): void => {
      clearTimeout(timer);
      resolve(!error);
    };
    if (sink?.flush) new Promise((flushed) => flushed(sink.flush!())).then(() => end(), end);
    else stream.write("", end);
  });
}

/** Whether all that was written to standard output and standard error has been delivered. */
export async function flushOutput(): Promise<boolean> {
  checkBunSink();
  return (await Promise.all([flush(process.stdout), flush(process.stderr)])).every(Boolean);
}

/** Gives a logger time to write. Loggers share no way to flush, so this waits until the process has nothing to do. */
export function awaitIdle(): Promise<unknown> {
  return new Promise((resolve) => {
    // An error from work that was left behind ends the wait, and must not change the exit status.
    for (const event of ["beforeExit", "uncaughtException", "unhandledRejection"]) process.on(event, resolve);
    const timer: unknown = setTimeout(resolve, LOGGER_PATIENCE);
    (timer as { unref?(): void }).unref?.();
  });
}
