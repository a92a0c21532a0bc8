export type Method = (...args: unknown[]) => unknown;

/**
 * Puts `around` in the place of a method, and returns the method, bound. A function that is written straight into a
 * property would go in V8's old generation, and keep its whole request from being collected.
 */
export function patch(
  target: object,
  name: string,
  around: (own: Method, args: unknown[]) => unknown,
): Method {
  const own = (Reflect.get(target, name) as Method).bind(target);
  const patched: Method = (...args) => around(own, args);
  (target as Record<string, Method>)[name] = patched;
  return own;
}
