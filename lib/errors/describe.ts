import * as Context from "effect/Context";
import * as Layer from "effect/Layer";
import { isEffect3 } from "../kernel/async.ts";

export const quote = (text: string): string => JSON.stringify(text);

/** Under Jest, the runtime's own errors come from another realm. */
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

/** Words for anything that can be thrown. It never throws itself, however odd the value. */
export function describeCause(cause: unknown, depth = 0): string {
  try {
    if (typeof cause !== "object" || cause === null) return String(cause);
    const inner = depth < MAX_NESTING ? innerErrors(cause).map((each) => describeCause(each, depth + 1)) : [];
    return inner.length === 0 ? headline(cause) : `${headline(cause)}: ${inner.join("; ")}`;
  } catch {
    return "a value that cannot be printed";
  }
}

/** The errors that one only wraps: those of `Promise.any`, and those of a `using` block that failed twice. */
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

/** Passes each warning on once, however many apps or tests it arises in. */
export function onceEach(
  print: (line: string) => void,
): (warning: { bean: string; message: string }) => void {
  const printed = new Set<string>();
  return (warning) => {
    const line = describeWarning(warning);
    if (!printed.has(line)) print(line);
    printed.add(line);
  };
}
