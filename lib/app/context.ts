import { every } from "../features/every/every.ts";
import { StepContext } from "../steps/context.ts";
import type { HookContext } from "../types/bean.ts";
import { withScope } from "./scope.ts";

const inScope: Parameters<typeof every>[2] = (app, work, origin) => withScope(app, work, undefined, origin);

/** A hook's `ctx`, with the members that features add. */
export class FullContext extends StepContext implements HookContext<unknown> {
  get every(): HookContext["every"] {
    return (...args) => every(StepContext.instanceOf(this), this.finalizers, inScope, ...args);
  }
}
