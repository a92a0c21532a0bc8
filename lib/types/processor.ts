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
