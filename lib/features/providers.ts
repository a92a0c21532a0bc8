// `Bean.provider`: a need that is resolved each time its function is called.

import * as Cause from "effect/Cause";
import type { Need } from "../bean/needs.ts";
import { currentCall, currentScope, hasOutlivedScope, isInside } from "../container/ambient.ts";
import { encloses, liveIn, tooLate } from "../container/container.ts";
import type { Container, Extension, Instance, ScopeContainer, Slot } from "../container/model.ts";
import { quote } from "../errors/describe.ts";
import { ClosedError, WiringError } from "../errors/errors.ts";
import { Failures, toError } from "../errors/failures.ts";
import { dependenciesFirst } from "../graph/order.ts";
import { notProvided } from "../graph/wiring.ts";
import { dependOn } from "../lifecycle/order.ts";
import { obtain, valueOf } from "../lifecycle/resolve.ts";

const isProvider = ({ kind }: Need): boolean => kind === "provider";

const shadowed = (name: string): string =>
  `its provider of ${quote(name)} was called in the scope of a child that has its own ${quote(name)}, ` +
  `and gave the parent's. List this bean in the child too, or use app.currentScope().resolve(${name})`;

/** The scope to resolve in. A scoped user gets its own scope, unless the call comes from a scope nested in that one. */
function scopeFor({ container }: Instance, slot: Slot): ScopeContainer | undefined {
  if (container.kind === "scope" && !isInside(container)) return container;
  // The caller's scope has closed. Falling back to an outer scope would commit the caller's writes with other work.
  if (hasOutlivedScope(container.app) && slot.scopedBy !== undefined) {
    const { name } = slot.definition;
    const advice = "Await the work before its scope ends, or give it one of its own with app.withScope";
    throw new ClosedError(`Cannot provide ${quote(name)}: the scope is closed. ${advice}`, name);
  }
  return currentScope(container.app);
}

function warnIfShadowed(user: Instance, slot: Slot): void {
  const { app } = user.container;
  const { name } = slot.definition;
  const child = user.slot.home.children.size > 0 ? currentScope(app)?.app : undefined;
  if (
    child === undefined || !encloses(user.slot.home, child) ||
    encloses((child.lookup(name) ?? slot).home, user.slot.home)
  ) return;
  for (const { env } of [user.slot.home, child]) env.warn(user.name, shadowed(name));
}

function containerFor(user: Instance, slot: Slot): Container {
  const { app } = user.container;
  warnIfShadowed(user, slot);
  if (slot.definition.lifetime === "singleton") return app;
  const scope = scopeFor(user, slot);
  if (scope && encloses(slot.home, scope)) return scope;
  if (slot.scopedBy === undefined) return app;
  throw new WiringError(`provide ${quote(slot.definition.name)} to ${quote(user.name)}`, [
    `it is scoped, and there is no current scope${scope ? " of the app that lists it" : ""}. ` +
    `Call the provider in a request, in ctx.every or inside app.withScope(...)`,
  ]);
}

/**
 * Whether the running code is one piece of a task of `user`: work in a scope, or a consumer's handler. Such code calls
 * the provider again each time, as a request does. A hook, or a task's own loop, may keep the value that it gets.
 */
function isPieceOfWork(user: Instance): boolean {
  const call = currentCall();
  if (call?.caller !== user || call.step !== "fork") return false;
  const isHandler = call.finalizers === undefined;
  return isHandler || currentScope(user.container.app) !== undefined;
}

async function provide(user: Instance, need: Need): Promise<unknown> {
  const { app } = user.container;
  const slot = user.slot.slotOf(need);
  if (app.state === "closed") throw tooLate(app, need.name);
  if (!slot) throw new WiringError(`provide ${quote(need.name)}`, [notProvided(need.name, [user.name])]);
  const pending = obtain(containerFor(user, slot), slot, isPieceOfWork(user) ? "provided" : "fetched");
  const result = pending instanceof Promise ? await pending : pending;
  if (result._tag === "Success") {
    dependOn(user, result.value[0], "provided");
    return valueOf(result.value[0], "provide");
  }
  const error = Cause.squash(result.cause);
  if (!(error instanceof Failures)) throw toError(error, `provide ${quote(need.name)}`);
  // The caller gets the original thrown value, which cannot carry the rollback's failures, so those are reported.
  app.env.report(error.list.slice(1));
  throw error.list[0].cause;
}

/** Makes the provider function. `given` is absent, unless a layer has already supplied the value. */
export function providerOf(user: Instance, need: Need, given: Instance): () => Promise<unknown> {
  return given.state === "absent" ? () => provide(user, need) : () => Promise.resolve(given.value);
}

/** Keeps every bean that a provider could return alive until the provider's user has ended, even before any call. */
export const providers: Extension = {
  appliesTo: ({ needs }) => needs.some(isProvider),

  order(user) {
    const slotsOf = (slot: Slot, needs: readonly Need[]): Slot[] =>
      needs.flatMap((need) => slot.slotOf(need) ?? []);
    const targets = slotsOf(user.slot, user.definition.needs.filter(isProvider));
    // A singleton outlives every scope in any case.
    const isOutside = (slot: Slot): boolean =>
      user.container.kind === "scope" && slot.definition.lifetime === "singleton";
    const beyond = (slot: Slot): Slot[] =>
      liveIn(user.container, slot) || isOutside(slot) ? [] : slotsOf(slot, slot.definition.needs);
    user.lookups?.forEach((_, need, all) => need.state === "released" && all.delete(need));
    for (const slot of dependenciesFirst(targets, beyond)) {
      const instance = liveIn(user.container, slot);
      if (instance?.isReady) dependOn(user, instance, "provided");
    }
  },
};
