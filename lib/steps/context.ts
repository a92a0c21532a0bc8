import type { Instance, StepCall, StepFinalizers } from "../container/model.ts";
import { quote } from "../errors/describe.ts";
import { aFunction, check } from "../errors/validate.ts";
import type { AnyExit } from "../kernel/call.ts";
import type { AppHandle } from "../types/app.ts";
import type { HookContext } from "../types/bean.ts";
import { use } from "./ownership.ts";
import { fork } from "./tasks.ts";

/** The `ctx` of one call. Its members are getters, so only those that a hook uses are created. */
export class StepContext {
  readonly #instance: Instance;
  readonly #call: StepCall;

  constructor(instance: Instance, call: StepCall) {
    this.#instance = instance;
    this.#call = call;
  }

  /** Lets the library's own hooks get the instance behind a `ctx`. */
  static instanceOf(ctx: object): Instance {
    return (ctx as StepContext).#instance;
  }

  protected get finalizers(): StepFinalizers {
    return this.#call.finalizers as StepFinalizers;
  }

  get signal(): AbortSignal {
    return this.#call.signal;
  }

  get app(): AppHandle<unknown> {
    return this.#instance.container.app.handle;
  }

  get exit(): AnyExit {
    return this.finalizers.exit;
  }

  get use(): HookContext["use"] {
    return <T>(resource: T, dispose?: (resource: T) => unknown): T => {
      use(this.#instance, this.finalizers, resource, dispose as ((resource: unknown) => unknown) | undefined);
      return resource;
    };
  }

  get defer(): HookContext["defer"] {
    return (cleanup) => {
      check(`defer a cleanup of ${quote(this.#instance.name)}`, "it", cleanup, aFunction);
      this.finalizers.add(() => cleanup());
    };
  }

  get fork(): HookContext<unknown>["fork"] {
    return (task) => fork(this.#instance, this.finalizers, task);
  }
}
