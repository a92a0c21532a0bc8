// Runs users' Effects, with an app's singletons as their services.

import * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import type * as Exit from "effect/Exit";
import type * as Fiber from "effect/Fiber";
import { liveIn } from "../container/container.ts";
import type { AppContainer } from "../container/model.ts";
import { closedFor } from "../errors/failures.ts";
import { exitOf } from "../kernel/async.ts";
import { unbuilt } from "./resolve.ts";

interface Cached {
  readonly base: Context.Context<never>;
  readonly revision: number;
  readonly services: Context.Context<never>;
}

const cache = new WeakMap<AppContainer, Cached>();

/** The app's Effect context, with every built singleton of the app and its parents. */
export function servicesOf(app: AppContainer): Context.Context<never> {
  const line: AppContainer[] = [];
  for (let each: AppContainer | undefined = app; each; each = each.parent) line.push(each);
  return line.reduceRight(withSingletons, app.root.env.context);
}

function withSingletons(base: Context.Context<never>, app: AppContainer): Context.Context<never> {
  const { parent, revision } = app;
  const cached = cache.get(app);
  if (cached?.base === base && cached.revision === revision) return cached.services;
  const values = new Map(base.mapUnsafe);
  for (const [name, value] of parent ? app.env.context.mapUnsafe : []) {
    if (parent!.env.context.mapUnsafe.get(name) !== value) values.set(name, value);
  }
  for (const [name, slot] of app.slots) {
    const instance = app.live(slot);
    if (instance?.isPublished && instance.state !== "absent") values.set(name, instance.value);
    else values.delete(name);
  }
  const services = Context.makeUnsafe(values);
  cache.set(app, { base, revision, services });
  return services;
}

export const forgetServices = (app: AppContainer): unknown => cache.delete(app);

/** Starts an Effect as a job. A close interrupts the app's jobs before it releases the singletons. */
export function forkJob<A, E>(app: AppContainer, effect: Effect.Effect<A, E, unknown>): Fiber.Fiber<A, E> {
  const fiber = Effect.runForkWith(servicesOf(app))(effect as Effect.Effect<A, E>);
  app.jobs.add(fiber);
  fiber.addObserver(() => app.jobs.delete(fiber));
  return fiber;
}

export function runJob<A, E>(
  app: AppContainer,
  effect: Effect.Effect<A, E, unknown>,
): Promise<Exit.Exit<A, E>> {
  return exitOf(forkJob(app, effect));
}

/** The error to throw to the caller of a job that has failed. */
export function jobError(app: AppContainer, cause: Cause.Cause<unknown>): unknown {
  if (app.teardown && Cause.hasInterruptsOnly(cause)) return closedFor("finish the Effect");
  const error = Cause.squash(cause);
  const slot = Context.isServiceNotFoundError(error) && app.lookup(error.key);
  return slot && !liveIn(app, slot)?.isPublished ? unbuilt(app, slot) : error;
}
