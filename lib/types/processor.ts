/** Acts on every bean that it matches. Each function but `matches` may return a promise or an Effect. */
export interface Processor {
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
   * makes on itself, and those of its own hooks, go direct. `matches` chooses the beans, by default all.
   */
  intercept(options: {
    readonly matches?: Processor["matches"];
    readonly around: (call: MethodCall, proceed: MethodCall["proceed"]) => unknown;
  }): Processor;
} = {} as never; // `features/processors/intercept.ts` fills it in. See `App` for why.

/** One intercepted method call. */
export interface MethodCall {
  /** The bean's name. */
  readonly bean: string;
  /** The method's name. */
  readonly method: string;
  /** The arguments. */
  readonly args: readonly unknown[];
  /** Calls the method, with these arguments or else the original ones. It may be called again, to retry. */
  readonly proceed: (args?: readonly unknown[]) => unknown;
}
