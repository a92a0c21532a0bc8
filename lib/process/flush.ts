// On Node and Bun a pipe is written in the background, and what is still queued at the exit would be lost.

export const FLUSH_PATIENCE = 30_000;

function flush(stream: typeof process.stdout | typeof process.stderr): Promise<boolean> | boolean {
  if (stream.writableLength === 0 && !stream.writableNeedDrain) return true;
  return new Promise((resolve) => {
    const timer = setTimeout(() => resolve(false), FLUSH_PATIENCE);
    stream.once("error", () => resolve(false));
    stream.write("", (error) => {
      clearTimeout(timer);
      resolve(!error);
    });
  });
}

/** Whether all that was written to standard output and standard error has been delivered. */
export async function flushOutput(): Promise<boolean> {
  return (await Promise.all([flush(process.stdout), flush(process.stderr)])).every(Boolean);
}
