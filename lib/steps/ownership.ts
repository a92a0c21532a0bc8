// Decides what frees a resource: its bean's `release`, an inferred release, `ctx.use`, or another owner.

import { isObjectKeyword } from "effect/Predicate";
import { disposalOf, DISPOSE, dispose } from "../bean/disposal.ts";
import { has } from "../bean/fields.ts";
import { contains } from "../bean/contents.ts";
import { field, tagOf } from "../bean/fields.ts";
import type { Releasing } from "../bean/resources/releasing.ts";
import { Stamp } from "../bean/stamp.ts";
import { currentScope } from "../container/ambient.ts";
import { dependenciesOf } from "../container/instance.ts";
import type { AppContainer, Instance, StepCall, StepFinalizers } from "../container/model.ts";
import { describeValue, quote } from "../errors/describe.ts";
import { aFunction, check, refuse } from "../errors/validate.ts";

const SAY_WHICH = "Write release: false if it is borrowed, or else a release of its own";

/** Marks a value whose inferred release has run. A `WeakSet` would grow with every scope's value, and not shrink. */
class Freed extends Stamp {
  readonly #freed = true;

  static has(value: object): boolean {
    return #freed in value && value.#freed;
  }
}

/** Whether `value` is known to belong to another bean, or is the app or scope that the bean is in. */
export function isTaken(instance: Instance, value: object): boolean {
  const { container } = instance;
  for (let app: AppContainer | undefined = container.app; app; app = app.parent) {
    if (value === app.handle) return true;
  }
  return container.app.root.resources.has(value) ||
    dependenciesOf(instance).some((need) => need.value === value) ||
    value === container.handle || value === currentScope(container.app)?.handle;
}

/** Whether a stream that the bean returns could be a part of one of the bean's dependencies. */
function mayBorrowStream(instance: Instance): boolean {
  return dependenciesOf(instance).some((need) => {
    const { raw, definition } = need;
    if (!isObjectKeyword(raw)) return false;
    // A locked stream can be ended only through its reader, so what matters is where that stream came from.
    if (tagOf(raw) === "ReadableStream" && field(raw, "locked")) return mayBorrowStream(need);
    return !!definition.release || tagOf(raw) === "Request" || disposalOf(raw, true) !== undefined;
  });
}

/** The signal is a getter, because most releases never read it, and a signal is costly to make. */
const releasing = ({ container, name }: Instance, call: StepCall): Releasing => ({
  get signal(): AbortSignal {
    return call.signal;
  },
  warn: (message) => container.app.env.warn(name, message),
});

/**
 * Makes the bean responsible for freeing `value`, unless the value is known to have another owner. If one of the
 * bean's dependencies contains the value, the owner is unclear, so the value is left open with a warning.
 */
export function takeOwnership(
  instance: Instance,
  finalizers: StepFinalizers,
  value: unknown,
  mayInfer: boolean,
): void {
  const { definition, container: { app: { env, root } }, name } = instance;
  const infers = mayInfer && definition.release === undefined;
  if (!isObjectKeyword(value)) return;
  const disposal = disposalOf(value, infers);
  if (disposal === undefined || isTaken(instance, disposal.client ?? value)) return;
  const { free, doubt } = disposal;
  const holder = infers && free && dependenciesOf(instance).find((need) => contains(need.raw, value));
  if (holder) {
    return env.warn(name, `${quote(holder.name)} holds its value, so that is left open. ${SAY_WHICH}`);
  }
  if (infers && disposal.closesSource && mayBorrowStream(instance)) return;

  // The first bean that has a value owns it, even if other beans return the same value later.
  const { ownership } = instance;
  if (finalizers.state !== "ended") root.resources.add(ownership.claimed = value);
  if (!infers) return;
  if (free === undefined) {
    ownership.doubt = doubt;
    return;
  }
  if (doubt) env.warn(name, doubt);
  if (Freed.has(value)) env.warn(name, `its value was released before. ${SAY_WHICH}`);
  finalizers.add((call) => {
    if (ownership.used?.has(value)) return;
    if (definition.lifetime !== "singleton" && Object.isExtensible(value) && !Freed.has(value)) {
      new Freed(value);
    }
    return free(releasing(instance, call));
  });
}

/** Warns of a resource that nothing frees. A bean that has registered any cleanup is assumed to free its resource. */
export function warnIfNeverFreed(instance: Instance): void {
  const { onRelease, definition, container, name } = instance;
  const doubt = onRelease!.isEmpty ? instance.ownership.doubt : undefined;
  if (doubt && !(definition.stop && doubt.includes("stop()"))) container.app.env.warn(name, doubt);
}

export function disown({ ownership, container }: Instance): void {
  if (ownership.claimed) container.app.root.resources.delete(ownership.claimed);
  ownership.claimed = ownership.doubt = ownership.used = undefined;
}

function ownDisposer(instance: Instance, resource: object): (call: StepCall) => unknown {
  const method = DISPOSE.find((method) => has(resource, method)) ?? refuse(
    `use a resource in ${quote(instance.name)}`,
    `${describeValue(resource)} has no Symbol.asyncDispose or Symbol.dispose. ` +
      `Await it first, or say how to free it: use(value, (value) => value.close())`,
  );
  return (call) => dispose(resource, method, releasing(instance, call));
}

export function use(
  instance: Instance,
  finalizers: StepFinalizers,
  resource: unknown,
  free?: (resource: unknown) => unknown,
): void {
  const { ownership } = instance;
  const pending = ownership.pending ??= new Set();
  if (free !== undefined) {
    check(`use a resource in ${quote(instance.name)}`, "the second argument", free, aFunction);
  } else if (resource === null || resource === undefined || pending.has(resource)) return;
  const disposer = free ? () => free(resource) : ownDisposer(instance, resource as object);
  if (!isObjectKeyword(resource)) return void finalizers.add(disposer);
  const { resources } = instance.container.app.root;
  pending.add(resource);
  resources.add(resource);
  // Any resource from `acquire` may become the bean's value, so it is remembered. Other resources from `start` are
  // not, because they would accumulate with each restart.
  if (finalizers.step === "release" || resource === instance.raw) {
    (ownership.used ??= new Set()).add(resource);
  }
  finalizers.add((call) => {
    pending.delete(resource);
    resources.delete(resource);
    return disposer(call);
  });
}
