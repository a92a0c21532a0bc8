import * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import type * as Logger from "effect/Logger";
import * as References from "effect/References";
import { describeCause } from "../errors/describe.ts";

export interface Log {
  info(message: string): void;
  warn(message: string): void;
  /** A failure, which is told even when the rest is silenced. */
  error(message: string, cause?: unknown): void;
}

const COLORS = { info: 36, warn: 33, error: 31 };

function wantsColor(): boolean {
  // Deno asks for a permission before it shows the environment, but has read NO_COLOR already.
  const deno = (globalThis as { Deno?: { noColor: boolean } }).Deno;
  return process.stderr.isTTY === true && !(deno ? deno.noColor : process.env.NO_COLOR);
}

function withCauses(error: unknown): string {
  const parts: string[] = [];
  for (let cause = error; cause !== undefined && parts.length < 5; cause = (cause as Error | null)?.cause) {
    const stack = cause instanceof Error && cause.stack?.match(/(\n\s+at .*)+$/)?.[0];
    parts.push(describeCause(cause) + (stack || ""));
  }
  return parts.join("\nCaused by: ");
}

export function logTo(logger: Logger.Logger<unknown, unknown> | false | undefined): Log {
  if (logger) {
    const loggers = new Set([logger]);
    const send = (effect: Effect.Effect<void>): unknown =>
      Effect.runFork(Effect.provideService(effect, References.CurrentLoggers, loggers));
    return {
      info: (message) => send(Effect.logInfo(message)),
      warn: (message) => send(Effect.logWarning(message)),
      error: (message, cause) =>
        send(cause === undefined ? Effect.logError(message) : Effect.logError(message, Cause.die(cause))),
    };
  }
  const color = wantsColor();
  const write = (level: keyof Log, message: string): void => {
    if (logger === false && level !== "error") return;
    console.error("%s", `${color ? `\x1b[${COLORS[level]}mbeanpole\x1b[0m` : "beanpole"} ${message}`);
  };
  return {
    info: (message) => write("info", message),
    warn: (message) => write("warn", message),
    error: (message, cause) =>
      write("error", cause === undefined ? message : `${message}: ${withCauses(cause)}`),
  };
}
