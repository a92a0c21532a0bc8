import { awaitIdle, FLUSH_PATIENCE, flushOutput } from "./flush.ts";
import type { Log } from "./log.ts";

/** The exit status that the program has set. Deno keeps `Deno.exitCode` apart from `process.exitCode`. */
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
