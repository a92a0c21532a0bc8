// Looks at a value of an unknown type, without trusting it.

type Method = (...args: unknown[]) => unknown;

/** Reads a property safely. A strict proxy, such as a validated configuration, throws for an unknown property. */
export function field(value: unknown, name: PropertyKey): unknown {
  try {
    return (value as Readonly<Record<PropertyKey, unknown>> | undefined)?.[name];
  } catch {
    return undefined;
  }
}

export const has = (value: unknown, name: PropertyKey): boolean => typeof field(value, name) === "function";
export const method = (value: object, name: PropertyKey): Method => field(value, name) as Method;

/** The name of a web type. `instanceof` would miss a polyfill, and would make Node load the type's module. */
export const tagOf = (value: unknown): unknown => field(value, Symbol.toStringTag);
