/**
 * A constructor that returns its argument, so that a subclass adds its private fields to that object. This keeps data
 * on an object that lives as long as a request, where a `WeakMap` would slow the garbage collector.
 */
export const Stamp = function (value: object): object {
  return value;
} as unknown as new (value: object) => object;
