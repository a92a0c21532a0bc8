export type Method = (...args: unknown[]) => unknown;

/**
 * Replaces a method with `around`, and returns the original method, bound to its object.
 *
 * The new function is given a name before it is stored. V8 puts a function that is written straight into a property in
 * its old generation, where the function would keep its whole request from being collected early.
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
