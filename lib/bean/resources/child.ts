// Ends a child process, of Deno or of Node, and closes its pipes.

import type { ChildProcess as NodeChild } from "node:child_process";
import { IS_BUN, IS_DENO } from "../../kernel/runtime.ts";
import { field } from "../fields.ts";
import { PATIENCE, type Releasing, within } from "./releasing.ts";
import { cancelReadable, ending, warnUnlessEnded } from "./web.ts";

const CUT_SHORT =
  "its child process did not end within 2 s after its input, and was sent SIGTERM, so its output may be cut short. " +
  "Write a release that closes stdin and awaits the child, or one that kills the child";

const STILL_PIPING =
  "the output of its child process was still open 2 s after the child had ended, and was cut off. " +
  "Write a release that awaits the output's reader, or that ends the child's own children";

export interface DenoChild {
  readonly status: Promise<unknown>;
  kill(signal: string): void;
}

/** Returns `false` if the child has already ended. */
function send(child: DenoChild | NodeChild, signal: "SIGTERM" | "SIGKILL"): unknown {
  // In Deno's `node:child_process`, `kill` does nothing while `killed` is true.
  const wasKilled = IS_DENO && field(child, "killed") && Reflect.set(child, "killed", false);
  try {
    return child.kill(signal);
  } catch {
    return false;
  } finally {
    if (wasKilled) Reflect.set(child, "killed", true);
  }
}

/** Resolves with whether the child had to be signalled. A child that `isFed` first gets time to end by itself. */
async function end(
  child: DenoChild | NodeChild,
  ended: Promise<unknown>,
  isFed: boolean,
  { signal, warn }: Releasing,
): Promise<boolean> {
  if (signal.aborted) send(child, "SIGKILL");
  signal.addEventListener("abort", () => send(child, "SIGKILL"));
  if (isFed && await within(PATIENCE, ended, signal)) return false;
  if (isFed && !signal.aborted) warn(CUT_SHORT);
  send(child, "SIGTERM");
  await ended;
  return true;
}

/** Deno does not say whether anything was written to stdin. But stdin is piped only if the program asks for that. */
export async function endDenoChild(child: DenoChild, release: Releasing): Promise<void> {
  const stdin = field(child, "stdin") as WritableStream | undefined;
  // This fails if the stream is locked or closed, or if the child has gone.
  stdin?.close().catch(() => {});
  const wasSignalled = await end(child, child.status, stdin !== undefined, release);
  if (stdin?.locked && !wasSignalled) await warnUnlessEnded(stdin, 0, release);
  const outputs = [field(child, "stdout"), field(child, "stderr")] as (ReadableStream | undefined)[];
  await Promise.all(outputs.map((output) => output && cancelReadable(output, release, PATIENCE)));
}

export async function endNodeChild(child: NodeChild, release: Releasing): Promise<void> {
  const { stdin, pid, exitCode, signalCode } = child;
  // Deno sets `signalCode` when a signal is sent, and not when the child has ended.
  if (
    pid !== undefined && exitCode === null && (signalCode === null || (IS_DENO && send(child, "SIGTERM")))
  ) {
    const ended = new Promise((resolve) => child.once("exit", resolve));
    // Bun does not count the bytes that were written.
    const isFed = !!stdin && (IS_BUN || stdin.writableEnded || Number(field(stdin, "bytesWritten")) > 0);
    if (isFed && stdin.writable) stdin.on("error", () => {}).end();
    await end(child, ended, isFed, release);
  }
  const read = [child.stdout, child.stderr].filter((output) => output && output.readableFlowing !== null);
  const delivered = Promise.all(read.map((output) => ending(output!)));
  if (!await within(PATIENCE, delivered, release.signal)) release.warn(STILL_PIPING);
  for (const pipe of child.stdio ?? []) pipe?.destroy();
}
