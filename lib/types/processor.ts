/**
 * The hooks of a `Processor`, for the folders that may not import it. `Processor` extends this type.
 *
 * @internal
 */
export type ProcessorHooks = {
  matches?(value: unknown, bean: { readonly name: string }): boolean;
  beforeInit?(value: unknown, bean: { readonly name: string }): unknown;
  afterInit?(value: unknown, bean: { readonly name: string }): unknown;
  beforeRelease?(value: unknown, bean: { readonly name: string }): unknown;
};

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
