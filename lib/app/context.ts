import { consume } from "../features/consume/consume.ts";
import { every } from "../features/every/every.ts";
import { StepContext } from "../steps/context.ts";
import type { HookContext } from "../types/bean.ts";
import { withScope } from "./scope.ts";

/** A hook's `ctx`, with the members that features add. */
export class FullContext extends StepContext implements HookContext<unknown> {
  get every(): HookContext["every"] {
    return (...args) => every(StepContext.instanceOf(this), this.finalizers, withScope, ...args);
  }

  get consume(): HookContext["consume"] {
    return (source, handler, options) =>
      consume(StepContext.instanceOf(this), this.finalizers, source, handler as never, options);
  }
}
