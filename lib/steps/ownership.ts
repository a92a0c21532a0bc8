// Who frees a resource: its bean's `release`, an inferred one, `ctx.use`, or someone else.

import { isObjectKeyword } from "effect/Predicate";
import { disposalOf, DISPOSE, dispose, firstMethod } from "../bean/disposal.ts";
import { Holdings } from "../bean/holdings.ts";
import { currentScope } from "../container/ambient.ts";
import type { AppContainer, Instance, Slot, StepFinalizers } from "../container/model.ts";
import { describeValue, quote } from "../errors/describe.ts";
import { aFunction, check, refuse } from "../errors/validate.ts";

const IN_COLLECTION =
  "its value is in a collection that one of its needs holds, so it is left to that bean. " +
  "Write release: false to say so, or a release of its own";
const FREED_BEFORE = "its value was released before, so it is probably not this bean's to free. " +
  "Write release: false, or a release of its own";

/** A bean that hands on someone else's value does so from the start, and a `WeakSet` never gives room back. */
const REMEMBERED = 64;
/** The first values that a scoped or transient bean has had released for it. */
const freed = new WeakMap<Slot, { readonly values: WeakSet<object>; count: number }>();
const ownedByFamily = new WeakMap<AppContainer, WeakSet<object>>();

/** The resources that some bean of the family is already bound to free. */
function ownedAround({ container: { app: { root } } }: Instance): WeakSet<object> {
  if (!ownedByFamily.has(root)) ownedByFamily.set(root, new WeakSet());
  return ownedByFamily.get(root)!;
}

/** To be taken before `acquire`, unless nothing will be inferred. */
export function holdingsOf({ definition, needs, slot }: Instance): Holdings | undefined {
  if (definition.release !== undefined || needs.length === 0 || !slot.mayHoldResource) return undefined;
  return new Holdings(needs.map((need) => need.raw));
}

/** Closing the app or scope that the bean is in would wait for the bean. */
function isOwnHandle({ container }: Instance, value: object): boolean {
  for (let app: AppContainer | undefined = container.app; app; app = app.parent) {
    if (value === app.handle) return true;
  }
  return value === container.handle || value === currentScope(container.app)?.handle;
}

/** Notes who answers for `value`, and registers its inferred release if that is this bean. */
export function takeOwnership(
  instance: Instance,
  value: unknown,
  mayInfer: boolean,
  holdings?: Holdings,
): void {
  const { definition, container: { app: { env } }, name, slot } = instance;
  const infers = mayInfer && definition.release === undefined;
  const disposal = isObjectKeyword(value) ? disposalOf(value, infers) : undefined;
  slot.noteValue(disposal !== undefined);
  if (disposal === undefined || !isObjectKeyword(value)) return;
  const owned = ownedAround(instance);
  if (owned.has(value) || instance.needs.some((need) => need.value === value)) return;
  const held = holdings?.find(value);
  if (held === "collection" && infers) env.warn(name, IN_COLLECTION);
  if (held || isOwnHandle(instance, value)) return;

  // The first bean to hold a value answers for it, whoever hands it on later.
  const ownership = instance.ownership ??= {};
  if (instance.onRelease!.state !== "ended") owned.add(ownership.claimed = value);
  if (!infers) return;
  const { dispose, doubt } = disposal;
  if (dispose === undefined) {
    ownership.doubt = doubt;
    return;
  }
  if (doubt) env.warn(name, doubt);
  if (freed.get(slot)?.values.has(value)) env.warn(name, FREED_BEFORE);
  instance.onRelease!.add(() => {
    if (ownership.used?.has(value)) return;
    if (definition.lifetime !== "singleton") noteFreed(slot, value);
    return dispose();
  });
}

function noteFreed(slot: Slot, value: object): void {
  if (!freed.has(slot)) freed.set(slot, { values: new WeakSet(), count: 0 });
  const record = freed.get(slot)!;
  if (record.count++ < REMEMBERED) record.values.add(value);
}

/** A bean that has registered a cleanup is taken to have seen to its resource. */
export function warnIfNeverFreed({ ownership, onRelease, definition, container, name }: Instance): void {
  const doubt = ownership?.doubt;
  if (doubt === undefined || !onRelease!.isEmpty || (definition.stop && doubt.includes("stop()"))) return;
  container.app.env.warn(name, doubt);
}

export function disown(instance: Instance): void {
  if (instance.ownership?.claimed) ownedAround(instance).delete(instance.ownership.claimed);
  instance.ownership = undefined;
}

function ownDisposer({ name }: Instance, resource: object): () => unknown {
  const method = firstMethod(resource, DISPOSE) ?? refuse(
    `use a resource in ${quote(name)}`,
    `${describeValue(resource)} has no Symbol.asyncDispose or Symbol.dispose. ` +
      `Await it first, or say how to free it: use(value, (value) => value.close())`,
  );
  return () => dispose(resource, method);
}

export function use(
  instance: Instance,
  finalizers: StepFinalizers,
  resource: unknown,
  free?: (resource: unknown) => unknown,
): void {
  if (free !== undefined) {
    check(`use a resource in ${quote(instance.name)}`, "the second argument", free, aFunction);
  } else if (resource === null || resource === undefined || instance.ownership?.used?.has(resource)) return;
  const disposer = free ?? ownDisposer(instance, resource as object);
  if (!isObjectKeyword(resource)) return finalizers.add(() => disposer(resource));
  const used = (instance.ownership ??= {}).used ??= new Set();
  const owned = ownedAround(instance);
  used.add(resource);
  owned.add(resource);
  finalizers.add(() => {
    owned.delete(resource);
    // The bean's own value stays on record, so that its release is not inferred as well.
    if (finalizers !== instance.onRelease && resource !== instance.raw) used.delete(resource);
    return disposer(resource);
  });
}
