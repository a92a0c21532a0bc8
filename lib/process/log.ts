import * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import type * as Logger from "effect/Logger";
import * as References from "effect/References";
import { IS_DENO } from "../app/internal.ts";
import { has } from "../bean/disposal.ts";
import { describeCause, isError, quote } from "../errors/describe.ts";
import { type Rule, rule } from "../errors/validate.ts";
import type { AttachOptions } from "../types/app.ts";
import type { PlainLogger } from "../types/host.ts";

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
  return process.stderr?.isTTY === true && !(deno ? deno.noColor : process.env.NO_COLOR);
}

function withCauses(error: unknown): string {
  const parts: string[] = [];
  for (let cause = error; cause !== undefined && parts.length < 5; cause = (cause as Error | null)?.cause) {
    const stack = isError(cause) && cause.stack?.match(/(\n\s+at .*)+$/)?.[0];
    parts.push(describeCause(cause) + (stack || ""));
  }
  return parts.join("\nCaused by: ");
}

const LEVELS = ["info", "warn", "error"] as const;

const isPlain = (logger: unknown): logger is PlainLogger => LEVELS.some((level) => has(logger, level));

export const aLogger: Rule = (logger) => {
  if (!isPlain(logger)) {
    const expected = "an object with info, warn and error, an Effect logger or false";
    return rule(expected, () => logger === false || has(logger, "log"))(logger);
  }
  const missing = LEVELS.find((level) => !has(logger, level));
  return missing && `must have the functions info, warn and error, but has no ${quote(missing)}`;
};

function toStandardError(level: keyof Log, message: string): void {
  const line = `${wantsColor() ? `\x1b[${COLORS[level]}mbeanpole\x1b[0m` : "beanpole"} ${message}`;
  // Deno's telemetry gives what `console` prints the severity of its method, and `console.info` is standard output.
  if (level === "info" && IS_DENO) process.stderr.write(`${line}\n`);
  else console[level === "warn" ? "warn" : "error"]("%s", line);
}

function toEffectLogger(
  logger: Logger.Logger<unknown, unknown>,
  level: keyof Log,
  message: string,
  cause: unknown,
): void {
  const log = { info: Effect.logInfo, warn: Effect.logWarning, error: Effect.logError }[level];
  const effect = cause === undefined ? log(message) : log(message, Cause.die(cause));
  Effect.runSync(Effect.provideService(effect, References.CurrentLoggers, new Set([logger])));
}

export function logTo(logger: AttachOptions["logger"]): Log {
  const at = (level: keyof Log) => (message: string, cause?: unknown): void => {
    const text = cause === undefined ? message : `${message}: ${withCauses(cause)}`;
    // A logger that fails breaks nothing, and a failure that it was to tell of is not lost.
    const instead = (): unknown => level === "error" && toStandardError(level, text);
    try {
      if (isPlain(logger)) {
        const result = logger[level](text);
        if (result instanceof Promise) result.catch(instead);
      } else if (logger) toEffectLogger(logger, level, message, cause);
      else if (logger === undefined || level === "error") toStandardError(level, text);
    } catch {
      instead();
    }
  };
  return { info: at("info"), warn: at("warn"), error: at("error") };
}
