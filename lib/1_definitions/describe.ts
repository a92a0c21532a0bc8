import * as Context from "effect/Context";
import * as Layer from "effect/Layer";

export const quote = (text: string): string => JSON.stringify(text);

/** Names a value that was given where something else was expected. */
export function describeValue(value: unknown): string {
  if (Context.isKey(value)) return `the key ${quote(String(value.key))}`;
  if (Layer.isLayer(value)) return "a bean or layer";
  if (typeof value === "string") return quote(value);
  if (typeof value === "function") return "a function";
  if (Array.isArray(value)) return "an array";
  if (value instanceof Promise) return "a promise";
  return typeof value === "object" && value !== null ? "an object" : String(value);
}

/** Words for anything that can be thrown. It never throws itself, however odd the value. */
export function describeCause(cause: unknown): string {
  try {
    if (typeof cause !== "object" || cause === null) return String(cause);
    if (!(cause instanceof Error)) return JSON.stringify(cause);
    if (Context.isServiceNotFoundError(cause)) return `${cause.message}. Declare it in "needs"`;
    if (cause.message !== "") {
      return cause.name === "Error" ? cause.message : `${cause.name}: ${cause.message}`;
    }
    // Effect's tagged errors and AggregateError keep what matters in fields, not in the message.
    if (cause instanceof AggregateError) {
      return `${cause.name}: ${cause.errors.map(describeCause).join("; ")}`;
    }
    const fields = Object.entries(cause).filter(([name]) => name !== "_tag" && name !== "name");
    return fields.length === 0 ? cause.name : `${cause.name} ${JSON.stringify(Object.fromEntries(fields))}`;
  } catch {
    return "a value that cannot be printed";
  }
}

const LIBRARY = new URL("..", import.meta.url).href;

/** The innermost stack frame of `cause` that is not in this library, a package or the runtime. */
export function userFrame(cause: unknown): string | undefined {
  if (!(cause instanceof Error) || typeof cause.stack !== "string") return undefined;
  return cause.stack.split("\n").find((line) =>
    /^\s+at .*:\d+:\d+\)?$/.test(line) && !line.includes(LIBRARY) &&
    !/[ (](ext|node):|\/node_modules\/|\/effect\/[\d.]+\//.test(line)
  )?.trim();
}
