import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import type { App } from "../1_definitions/app_types.ts";
import type { HookContext } from "../1_definitions/bean_types.ts";
import { describeValue, quote } from "../1_definitions/describe.ts";
import { DISPOSE, dispose, firstMethod } from "../1_definitions/disposal.ts";
import { ClosedError, type Failure } from "../1_definitions/errors.ts";
import { aFunction, check, refuse } from "../1_definitions/fields.ts";
import { Call, type Outcome } from "./call.ts";
import type { AppContainer } from "./container.ts";
import { echoes, failuresOf } from "./failures.ts";
import { Watched } from "./fibers.ts";
import type { Group } from "./group.ts";
import type { Instance } from "./instance.ts";
import { emitFailures } from "./observe.ts";

/** The `ctx` of one call. Its members are getters, so a hook pays only for those that it takes. */
export class Ctx implements HookContext<unknown> {
  readonly #instance: Instance;
  readonly #group: Group;
  readonly #call: Call;

  constructor(instance: Instance, group: Group, call: Call) {
    this.#instance = instance;
    this.#group = group;
    this.#call = call;
  }

  /** For the engine's own hooks. */
  static instanceOf(ctx: HookContext): Instance {
    return (ctx as Ctx).#instance;
  }

  get signal(): AbortSignal {
    return this.#call.signal;
  }

  get app(): App<unknown> {
    return this.#instance.container.app.handle;
  }

  get exit(): Outcome {
    return this.#group.exit;
  }

  get use(): HookContext["use"] {
    return (resource) => {
      if (resource !== null && resource !== undefined) use(this.#instance, this.#group, resource);
      return resource;
    };
  }

  get defer(): HookContext["defer"] {
    return (cleanup) => {
      check(`defer a cleanup of ${quote(this.#instance.name)}`, "it", cleanup, aFunction);
      this.#group.add(() => cleanup());
    };
  }

  get fork(): HookContext<unknown>["fork"] {
    return (task) => fork(this.#instance, this.#group, task);
  }
}

function use(instance: Instance, group: Group, resource: object): void {
  const method = firstMethod(resource, DISPOSE) ?? refuse(
    `use a resource in ${quote(instance.name)}`,
    `${
      describeValue(resource)
    } has no Symbol.asyncDispose or Symbol.dispose. Await it first, or use ctx.defer`,
  );
  const used = instance.used ??= new Set();
  if (used.has(resource)) return;
  const { owned } = instance.container.app;
  used.add(resource);
  owned.add(resource);
  group.add(() => {
    owned.delete(resource);
    // The bean's own value stays on record, so that its release is not inferred as well.
    if (group.step === "stop" && resource !== instance.raw) used.delete(resource);
    return dispose(resource, method);
  });
}

function fork(instance: Instance, group: Group, task: unknown): void {
  if (!Effect.isEffect(task) && typeof task !== "function") {
    refuse(
      `fork a task of ${quote(instance.name)}`,
      `it must be a function or an Effect, but is ${
        describeValue(task)
      }. Write fork((signal) => work(signal))`,
    );
  }
  const { container, container: { app } } = instance;
  const call = new Call(instance, "fork", undefined, group);
  const status = new Watched();
  let finished = false;
  const remove = group.addTask(call, status.until(() => finished));
  call.run(
    ({ signal }) => Effect.isEffect(task) ? task : (task as (s: AbortSignal) => unknown)(signal),
    (outcome) => {
      finished = true;
      remove();
      status.changed();
      if (outcome._tag === "Success") return;
      const { aborted, reason } = call.signal;
      const failures = failuresOf(instance.name, "fork", outcome.cause).filter(({ cause }) =>
        !(aborted && echoes(cause, reason)) &&
        !((app.doomed || container.exit) && cause instanceof ClosedError)
      );
      emitFailures(app, failures);
      if (failures.length === 0) return;
      if (container === app) return crash(app, failures);
      if (container.state === "closed") return;
      container.failures.push(...failures);
      if (container.exit?._tag === "Success") container.exit = Exit.die(failures[0].cause);
      if (group.state === "ending" && container.exit) group.exit = container.exit;
    },
  );
}

/** Brings the app down for failures that no call is waiting for. Its boot or its close reports them. */
export function crash(app: AppContainer, failures: readonly Failure[]): void {
  if (app.state === "closed") return;
  if (app.boot && !app.boot.cancelled) return app.boot.fail(failures);
  app.failures.push(...failures);
  app.handle.shutdown({ cause: failures[0].cause });
}
