import { every } from "../features/every.ts";
import { StepContext } from "../steps/context.ts";
import type { HookContext } from "../types/bean.ts";
import { withScope } from "./scope.ts";

/** A hook's `ctx`, with the members that features add. */
export class FullContext extends StepContext implements HookContext<unknown> {
  get every(): HookContext["every"] {
    return (when, task) => every(StepContext.instanceOf(this), this.finalizers, when, task, withScope);
  }
}
