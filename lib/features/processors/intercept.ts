import { isObjectKeyword } from "effect/Predicate";
import { aFunction, checkFields } from "../../errors/validate.ts";
import type { MethodCall, ProcessorHooks } from "../../types/processor.ts";

type Method = (...args: readonly unknown[]) => unknown;

/** For each proxy, the interceptors that its calls pass through. */
const interceptorsOf = new WeakMap<object, readonly Processor[]>();

function shellFor(target: object): object {
  // A bound function can be called with `new`, and has no `prototype` property that would constrain the proxy.
  if (typeof target === "function") return function () {}.bind(undefined);
  return Array.isArray(target) ? [] : {};
}

function intercepted(
  target: object,
  bean: string,
  around: (call: MethodCall, proceed: MethodCall["proceed"]) => unknown,
): object {
  const wrappers = new Map<PropertyKey, { readonly original: unknown; readonly wrapper: Method }>();
  const wrap = (name: PropertyKey, original: Method): Method => {
    const invoke = (args: readonly unknown[]): unknown => {
      const result = Reflect.apply(original, target, args);
      return result === target ? proxy : result;
    };
    // Protocols such as iteration, disposal and `toString` are not the bean's methods.
    const protocol = typeof name !== "string" || name in Object.prototype;
    return new Proxy(original, {
      apply(_, __, args) {
        if (protocol) return invoke(args);
        const proceed = (others: readonly unknown[] = args): unknown => invoke(others);
        return around({ bean, method: name, args, proceed }, proceed);
      },
    });
  };
  // A proxy cannot replace the methods of a frozen target, so its target is an empty shell. Every call goes to the
  // real object, which keeps private fields and native slots working.
  const shell = shellFor(target);
  const proxy: object = new Proxy(shell, {
    construct: (_, args, subclass) =>
      Reflect.construct(target as Method, args, subclass === proxy ? target as Method : subclass),
    get(_, name) {
      const value = Reflect.get(target, name);
      if (typeof value !== "function" || name === "constructor") return value;
      if (wrappers.get(name)?.original !== value) {
        wrappers.set(name, { original: value, wrapper: wrap(name, value as Method) });
      }
      return wrappers.get(name)!.wrapper;
    },
    set: (_, name, value) => Reflect.set(target, name, value),
    has: (_, name) => Reflect.has(target, name),
    deleteProperty: (_, name) => Reflect.deleteProperty(target, name),
    defineProperty: (_, name, descriptor) => Reflect.defineProperty(target, name, descriptor),
    ownKeys: () => Reflect.ownKeys(target),
    getPrototypeOf: () => Reflect.getPrototypeOf(target),
    getOwnPropertyDescriptor(_, name) {
      const descriptor = Reflect.getOwnPropertyDescriptor(target, name);
      if (Array.isArray(shell) && name === "length") return { ...descriptor, writable: true };
      return descriptor && { ...descriptor, configurable: true };
    },
    apply: (_, self, args) => Reflect.apply(target as Method, self, args),
  });
  return proxy;
}

/** Acts on every bean that it matches. Each function but `matches` may return a promise or an Effect. */
export interface Processor extends ProcessorHooks {
  /** Chooses the beans. By default, all. */
  matches?(value: unknown, bean: { readonly name: string }): boolean;
  /** Runs before the bean's `init`. */
  beforeInit?(value: unknown, bean: { readonly name: string }): unknown;
  /** Runs after `init`. What it returns, if anything, is what dependents and `get` see. */
  afterInit?(value: unknown, bean: { readonly name: string }): unknown;
  /** Runs just before the bean's `release`, with the raw value. */
  beforeRelease?(value: unknown, bean: { readonly name: string }): unknown;
}

/**
 * Ready-made processors.
 *
 * @example
 * ```ts
 * import { App, Bean, Processor } from "@beanpole/core";
 *
 * const cache = Bean.define("cache", { acquire: () => new Map<string, number>() });
 * const logged = Processor.intercept({
 *   matches: (_, bean) => bean.name === "cache",
 *   around({ bean, method, proceed }) {
 *     console.log(`${bean}.${method}`);
 *     return proceed();
 *   },
 * });
 * await using app = await App.start([cache], { processors: [logged] });
 * app.get(cache).set("answer", 42);
 * ```
 */
export const Processor: {
  /**
   * Sends the method calls of matching beans through `around`, whose result the caller gets. Calls that a bean
   * makes on itself, and calls from its hooks, are not intercepted. `matches` chooses the beans, by default all.
   */
  intercept(options: {
    readonly matches?: Processor["matches"];
    readonly around: (call: MethodCall, proceed: MethodCall["proceed"]) => unknown;
  }): Processor;
} = {
  intercept(options) {
    checkFields("define an interceptor", options, { matches: aFunction, around: aFunction }, ["around"]);
    const interceptor: Processor = {
      matches: options.matches,
      afterInit(value, { name }) {
        if (!isObjectKeyword(value)) return undefined;
        // A bean may pass on the value of another bean, whose calls are intercepted already.
        const applied = interceptorsOf.get(value) ?? [];
        if (applied.includes(interceptor)) return undefined;
        const proxy = intercepted(value, name, options.around);
        interceptorsOf.set(proxy, [...applied, interceptor]);
        return proxy;
      },
    };
    return interceptor;
  },
};
