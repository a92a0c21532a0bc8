import * as Context from "effect/Context";
import * as Layer from "effect/Layer";
import { isEffect3 } from "../kernel/async.ts";

/** Control characters, line separators, and the marks that change the direction of text. */
const UNPRINTABLE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Escapes the characters that would start a new line, or that a terminal would act on. */
export const printable = (text: string): string =>
  text.replace(UNPRINTABLE, (char) => {
    const code = char.charCodeAt(0).toString(16);
    return code.length > 2 ? `\\u${code}` : `\\x${code.padStart(2, "0")}`;
  });

/** For text from outside, such as a path or a tenant's key: printable, and at most `limit` characters long. */
export function userText(text: string, limit = 80): string {
  const safe = printable(text.slice(0, limit + 1));
  return safe.length <= limit ? safe : `${safe.slice(0, limit - 1).replace(/[\ud800-\udbff]$/, "")}…`;
}

export const quote = (text: string): string => JSON.stringify(text);

/** `instanceof` is not enough: under Jest, the runtime's own errors come from another realm. */
export const isError = (value: unknown): value is Error =>
  value instanceof Error || /^\[object (Error|DOMException)\]$/.test(Object.prototype.toString.call(value));

/** Names a value that was given where something else was expected. */
export function describeValue(value: unknown): string {
  if (Context.isKey(value)) return `the key ${quote(String(value.key))}`;
  if (Layer.isLayer(value)) return "a bean or layer";
  if (typeof value === "string") return quote(value);
  if (typeof value === "function") return "a function";
  if (isEffect3(value)) return "an Effect of version 3, where Beanpole needs version 4";
  if (Array.isArray(value)) return "an array";
  if (value instanceof Promise) return "a promise";
  return typeof value === "object" && value !== null ? "an object" : String(value);
}

const MAX_NESTING = 4;

/** Describes any thrown value. This function never throws, however odd the value is. */
export function describeCause(cause: unknown, depth = 0): string {
  try {
    if (typeof cause !== "object" || cause === null) return String(cause);
    const inner = depth < MAX_NESTING ? innerErrors(cause).map((each) => describeCause(each, depth + 1)) : [];
    return inner.length === 0 ? headline(cause) : `${headline(cause)}: ${inner.join("; ")}`;
  } catch {
    return "a value that cannot be printed";
  }
}

/** The errors inside a wrapper, such as `Promise.any` throws, or a `using` block that failed twice. */
function innerErrors(cause: object): unknown[] {
  if (cause instanceof AggregateError) return cause.errors;
  const { name, error, suppressed } = cause as Record<string, unknown>;
  return name === "SuppressedError" ? [error, suppressed] : [];
}

function headline(cause: object): string {
  if (Context.isServiceNotFoundError(cause)) return `${cause.message}. Declare it in "needs"`;
  const { name, message, _tag } = cause as Record<string, unknown>;
  const kind = String(name ?? _tag ?? "Error");
  const isPlain = Object.getPrototypeOf(cause) === Object.prototype;
  if (typeof message === "string" && message !== "" && !isPlain) {
    return kind === "Error" ? message : `${kind}: ${message}`;
  }
  if (!isError(cause)) return toJson(cause);
  // Effect's tagged errors keep what matters in fields, not in the message.
  const fields = Object.entries(cause).filter(([name]) => name !== "_tag" && name !== "name");
  return fields.length === 0 ? kind : `${kind} ${toJson(Object.fromEntries(fields))}`;
}

function toJson(value: object): string {
  const seen = new Set<unknown>();
  return JSON.stringify(value, (_, each) => {
    if (typeof each === "bigint") return String(each);
    if (typeof each !== "object" || each === null) return each;
    if (seen.has(each)) return "[repeated]";
    seen.add(each);
    return isError(each) ? `${each.name}: ${each.message}` : each;
  });
}

export const describeWarning = ({ bean, message }: { bean: string; message: string }): string =>
  `warning: ${quote(bean)}: ${message}`;

export const describeMillis = (time: number): string => `${time.toFixed(time < 10 ? 1 : 0)} ms`;

/** Returns a function that prints each warning once, however many apps or tests give that warning. */
export function onceEach(
  print = (line: string): void => console.warn("%s", `beanpole ${line}`),
): (warning: { bean: string; message: string }) => void {
  const printed = new Set<string>();
  return (warning) => {
    const line = describeWarning(warning);
    if (!printed.has(line)) print(line);
    printed.add(line);
  };
}
