// On Node and Bun a pipe is written in the background, and what is still queued at the exit would be lost.

export const FLUSH_PATIENCE = 30_000;

type Stream = typeof process.stdout | typeof process.stderr;

/** Bun's streams say that nothing is queued. What is, is in a sink that they keep under a symbol. */
function bunSink(stream: Stream): { flush?(): unknown } | undefined {
  const field = Object.getOwnPropertySymbols(stream).find(({ description }) =>
    description === "kWriteStreamFastPath"
  );
  return field && Reflect.get(stream, field);
}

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
  return (await Promise.all([flush(process.stdout), flush(process.stderr)])).every(Boolean);
}
