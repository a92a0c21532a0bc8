// A value shares a type's name and page of documentation only if one module declares both.
export type { Processor } from "../features/processors/intercept.ts";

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
