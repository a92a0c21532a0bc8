import { awaitIdle, FLUSH_PATIENCE, flushOutput } from "./flush.ts";
import type { Log } from "./log.ts";

/** The status that the program has set for itself. Deno keeps one of its own, beside that of Node's API. */
export const ownStatus = (): number =>
  Number(process.exitCode ?? 0) || ((globalThis as { Deno?: { exitCode: number } }).Deno?.exitCode ?? 0);

export async function exit(status: number, log: Log): Promise<never> {
  if (log.mayBuffer) await awaitIdle();
  if (await flushOutput()) return process.exit(status);
  log.fatal(
    `cannot deliver all the output: its reader has gone, or is not done after ${FLUSH_PATIENCE / 1000} s`,
  );
  return process.exit(status || 1);
}
