// Getting at beans: get, resolve and runPromise.

import * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import type * as Exit from "effect/Exit";
import type { AnyKey } from "../1_definitions/definition.ts";
import { describeValue, quote } from "../1_definitions/describe.ts";
import { ClosedError, WiringError } from "../1_definitions/errors.ts";
import { checkKey, refuse } from "../1_definitions/fields.ts";
import { currentScope, outsideScopes, waitingCall } from "../3_engine/ambient.ts";
import { demand, type Demanded } from "../3_engine/build.ts";
import { liveIn, tooLate } from "../3_engine/claim.ts";
import { type AppContainer, type Container, ScopeContainer, type Slot } from "../3_engine/container.ts";
import type { Done } from "../3_engine/fibers.ts";
import { currentInstance, dependOn } from "../3_engine/lookups.ts";
import { closedFor } from "../3_engine/running.ts";
import { servicesOf } from "../3_engine/slots.ts";
import { exitOf, toError } from "./border.ts";

export function slotFor(container: Container, key: AnyKey, verb: string): Slot {
  const slot = container.state === "closed" ? undefined : container.app.lookup(key?.key);
  if (slot) return slot;
  const { key: name } = checkKey(`${verb} a bean`, key);
  if (container.state === "closed") throw tooLate(container, name);
  throw new WiringError(`${verb} ${quote(name)}`, [
    `the app has no such bean. Add it to the list, and to "only" if that is set`,
  ]);
}

/** Notes that the work in a scope is using a singleton, so that a replacement waits for it. */
function borrow(scope: ScopeContainer | undefined, slot: Slot): void {
  if (scope && slot.definition.lifetime === "singleton") (scope.borrowed ??= new Set()).add(slot);
}

function unbuilt(app: AppContainer, slot: Slot): Error {
  const { name, lifetime } = slot.definition;
  if (app.admits === "nothing") return tooLate(app, name);
  if (slot.swap) {
    return new ClosedError(
      `Cannot get ${quote(name)}: it is being replaced. Await app.resolve(${name}), which waits for that`,
      name,
    );
  }
  const problem = lifetime === "scoped"
    ? `it is scoped. Resolve it from app.withScope((scope) => ...) or app.scope()`
    : lifetime === "transient"
    ? `it is transient, so there is no one instance. Declare it in "needs", or await app.resolve(${name})`
    : `it has not been built yet. Declare it in "needs", or await app.resolve(${name}) first`;
  return new WiringError(`get ${quote(name)}`, [problem]);
}

export function get(app: AppContainer, key: AnyKey): unknown {
  const slot = slotFor(app, key, "get");
  const instance = liveIn(app, slot);
  if (!instance?.exposed) throw unbuilt(app, slot);
  borrow(currentScope(app), slot);
  const user = currentInstance();
  if (user) dependOn(user, instance);
  return instance.value;
}

export async function resolve(container: Container, key: AnyKey): Promise<unknown> {
  const slot = slotFor(container, key, "resolve");
  const borrower = container instanceof ScopeContainer ? container : currentScope(container.app);
  const live = liveIn(container, slot);
  const user = currentInstance();
  if (live?.exposed && !slot.swap?.blocks(container)) {
    borrow(borrower, slot);
    if (user) dependOn(user, live);
    return live.value;
  }

  // Most builds are over before `demand` returns, and then need no promise.
  let result: Demanded | undefined;
  let wake: Done<Demanded> | undefined;
  const call = waitingCall();
  const ask = (): void =>
    demand(container, [slot], container, (exit) => {
      // It is borrowed the moment that it is ready: a replacement could slip in before the caller wakes.
      if (exit._tag === "Success") borrow(borrower, slot);
      if (exit._tag === "Success" && user && call?.isPending !== false) dependOn(user, exit.value[0]);
      result = exit;
      wake?.(exit);
    }, call);
  if (container === borrower) ask();
  else outsideScopes(container.app, ask);
  const exit = result ?? await new Promise<Demanded>((resolve) => wake = resolve);
  if (exit._tag === "Failure") throw toError(Cause.squash(exit.cause), `resolve ${quote(key.key)}`);
  return exit.value[0].value;
}

/** Runs a user's Effect on the app's services, as a job that ends before they are released. */
export function runJob<A, E>(
  app: AppContainer,
  effect: Effect.Effect<A, E, unknown>,
): Promise<Exit.Exit<A, E>> {
  const fiber = Effect.runForkWith(servicesOf(app))(effect as Effect.Effect<A, E>);
  app.jobs.add(fiber);
  fiber.addObserver(() => app.jobs.delete(fiber));
  return exitOf(fiber);
}

/** What a job's caller is to get for its failure. */
export function jobError(app: AppContainer, cause: Cause.Cause<unknown>): unknown {
  if (app.teardown && Cause.hasInterruptsOnly(cause)) return closedFor("finish the Effect");
  const error = Cause.squash(cause);
  const slot = Context.isServiceNotFoundError(error) && app.lookup(error.key);
  return slot ? unbuilt(app, slot) : error;
}

export async function runPromise<A, E>(app: AppContainer, effect: Effect.Effect<A, E, unknown>): Promise<A> {
  if (!Effect.isEffect(effect)) refuse("run an Effect", `got ${describeValue(effect)} instead`);
  if (app.state === "closed") throw closedFor("run an Effect");
  const exit = await runJob(app, effect);
  if (exit._tag === "Failure") throw jobError(app, exit.cause);
  return exit.value;
}
