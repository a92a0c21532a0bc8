import * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import type * as Logger from "effect/Logger";
import * as References from "effect/References";
import { changeNotice, hiddenField, IS_DENO } from "../app/internal.ts";
import { has } from "../bean/fields.ts";
import { describeCause, printable, quote } from "../errors/describe.ts";
import { framesOf } from "../errors/frames.ts";
import { type Rule, rule } from "../errors/validate.ts";
import type { AttachOptions } from "../types/app.ts";
import type { PlainLogger } from "../types/host.ts";

export interface Log {
  info(message: string): void;
  warn(message: string): void;
  /** Logs a failure, even if the option `logger` is `false`. */
  error(message: string, cause?: unknown): void;
  /** Logs the reason for a failing exit. If the logger may lose it, standard error gets it too. */
  fatal(message: string, cause?: unknown): void;
  /** Whether the logger may still be holding lines that it was given. */
  readonly mayBuffer: boolean;
}

const LEVELS = ["info", "warn", "error"] as const;
type Level = typeof LEVELS[number];

const COLORS = { info: 36, warn: 33, error: 31 };

function wantsColor(): boolean {
  // Reading the environment needs a permission in Deno, but `Deno.noColor` needs none.
  const deno = (globalThis as { Deno?: { noColor: boolean } }).Deno;
  return process.stderr?.isTTY === true && !(deno ? deno.noColor : process.env.NO_COLOR);
}

function withCauses(error: unknown): string {
  const parts: string[] = [];
  for (let cause = error; cause !== undefined && parts.length < 5; cause = (cause as Error | null)?.cause) {
    parts.push([describeCause(cause), ...framesOf(cause)].join("\n"));
  }
  return parts.join("\nCaused by: ");
}

const isPlain = (logger: unknown): logger is PlainLogger => LEVELS.some((level) => has(logger, level));

export const aLogger: Rule = (logger) => {
  if (!isPlain(logger)) {
    const expected = "an object with info, warn and error, an Effect logger or false";
    return rule(expected, () => logger === false || has(logger, "log"))(logger);
  }
  const missing = LEVELS.find((level) => !has(logger, level));
  return missing && `must have the functions info, warn and error, but has no ${quote(missing)}`;
};

function toStandardError(level: Level, message: string): void {
  const line = `${wantsColor() ? `\x1b[${COLORS[level]}mbeanpole\x1b[0m` : "beanpole"} ${message}`;
  // Deno's telemetry would export a `console.error` line as an error, and `console.info` writes to standard output.
  if (level === "info" && IS_DENO) process.stderr.write(`${line}\n`);
  else console[level === "warn" ? "warn" : "error"]("%s", line);
}

function toEffectLogger(
  logger: Logger.Logger<unknown, unknown>,
  level: Level,
  message: string,
  cause: unknown,
): void {
  const log = { info: Effect.logInfo, warn: Effect.logWarning, error: Effect.logError }[level];
  const effect = cause === undefined ? log(message) : log(message, Cause.die(cause));
  Effect.runSync(Effect.provideService(effect, References.CurrentLoggers, new Set([logger])));
}

const UNKNOWN_PINO = "does not show where it writes, so the reason for a failing exit may be printed twice";

const isPino = (logger: object): boolean => has(logger, "setBindings") && has(logger, "isLevelEnabled");

/** pino keeps its destination under a private symbol. A child logger inherits the destination. */
function pinoStream(logger: object | null): { fd?: number } | undefined {
  if (logger === null) return undefined;
  return hiddenField(logger, "pino.stream") ?? pinoStream(Object.getPrototypeOf(logger));
}

/** Whether every line is known to go to standard output or standard error, which the exit waits for. */
function onlyPrints(logger: object): boolean {
  if (logger === console) return true;
  const { transports, silent, level } = logger as Record<string, unknown>;
  if (silent === true || level === "silent" || level === "fatal") return false;
  // The list of transports is a public part of winston.
  if (Array.isArray(transports)) {
    return transports.length > 0 && transports.every((each) => each?.name === "console" && !each.silent);
  }
  const stream = pinoStream(logger);
  return stream?.fd === 1 || stream?.fd === 2;
}

export function logTo(logger: AttachOptions["logger"]): Log {
  const mayBuffer = !!logger && !onlyPrints(logger);
  const at = (level: Level, alsoPrint = false) => (message: string, cause?: unknown): void => {
    const whole = cause === undefined ? message : `${message}: ${withCauses(cause)}`;
    // An error's message may repeat a client's text, so only line breaks and tabs are left as they are.
    // No such line may pass for a new entry of the log.
    const text = whole.replace(/[^\n\t]+/g, printable).replace(/\n(?=beanpole )/g, "\n  ");
    if (alsoPrint) toStandardError(level, text);
    // A logger that fails breaks nothing, and standard error gets the failure that it should have logged.
    const instead = (): unknown => level === "error" && !alsoPrint && toStandardError(level, text);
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
  if (logger && isPino(logger) && !pinoStream(logger)) {
    at("warn")(`warning: ${changeNotice(UNKNOWN_PINO, "this version of pino")}`);
  }
  return { info: at("info"), warn: at("warn"), error: at("error"), fatal: at("error", mayBuffer), mayBuffer };
}
