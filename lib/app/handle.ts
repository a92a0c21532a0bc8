// Puts the features together, and makes the `App` object that users get.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import type * as Fiber from "effect/Fiber";
import { Tracer } from "effect/Tracer";
import { type Definition, definitionsOf } from "../bean/definition.ts";
import { aBean } from "../bean/list.ts";
import { DEFAULTS, toSettings } from "../bean/settings.ts";
import { asApp, currentScope, currentStep } from "../container/ambient.ts";
import { AppMachine } from "../container/app.ts";
import { liveIn } from "../container/container.ts";
import { EnvironmentRecord, type Monitor } from "../container/environment.ts";
import type { AppContainer, Features, Slot } from "../container/model.ts";
import { outsideOf } from "../container/slot.ts";
import { describeValue, quote } from "../errors/describe.ts";
import { CloseError, WiringError } from "../errors/errors.ts";
import { type BuildError, closedFor } from "../errors/failures.ts";
import {
  aFunction,
  anIntegerUpTo,
  type AnyKey,
  check,
  checkFields,
  checkKey,
  refuse,
  rule,
  toMillis,
} from "../errors/validate.ts";
import { useAfterCommit } from "../features/commit.ts";
import { conditions } from "../features/conditions.ts";
import { healthOf } from "../features/health/health.ts";
import { buildPlainLayers } from "../features/layers/definitions.ts";
import { evict } from "../features/per/definition.ts";
import { processors } from "../features/processors/extension.ts";
import { providerOf, providers } from "../features/providers.ts";
import { replace } from "../features/replace/replacement.ts";
import { reportOf } from "../features/report.ts";
import { restart, restartCause } from "../features/restart.ts";
import { retry } from "../features/retry.ts";
import { sharedInstanceOf } from "../features/shared/reference.ts";
import { bridgeTo } from "../features/tracer.ts";
import { draft } from "../graph/blueprint.ts";
import { spawn } from "../kernel/async.ts";
import { boot, failAsClosed, installAll } from "../lifecycle/boot.ts";
import { closeApp, shutdown } from "../lifecycle/close.ts";
import { jobError, runJob } from "../lifecycle/jobs.ts";
import { get, resolve, slotFor } from "../lifecycle/resolve.ts";
import { isInstanceRunning, isRunning, startApp, stopApp } from "../lifecycle/running.ts";
import { subscriptions } from "../steps/mistakes.ts";
import type { AppHandle, AppOptions } from "../types/app.ts";
import { FullContext } from "./context.ts";
import { checkClosed, resultOf } from "./results.ts";
import { openScope, scoped, withScope } from "./scope.ts";

export const START = "start the app";

const FEATURES: Features = {
  // Each extension wraps those after it, so `when` is asked only once, however many retries there are.
  extensions: [conditions, retry, processors, providers, restart, useAfterCommit],
  providerOf,
  handleOf,
  contextOf: (instance, call) => new FullContext(instance, call),
};

const EVENTS = ["started", "stopped", "closing", "closed"];
const anEvent = rule(`one of ${EVENTS.map(quote).join(", ")}`, (name) => EVENTS.includes(name as string));

export interface Surroundings {
  readonly parent?: AppContainer;
  /** The services of the Effect that builds the app as a layer. */
  readonly context?: Context.Context<never>;
  readonly monitor?: Monitor;
  /** Changes each bean, once the wiring has been checked. */
  readonly rewrite?: (bean: Definition) => Definition;
}

export interface Prepared {
  readonly app: AppContainer;
  readonly launch: () => Fiber.Fiber<void, BuildError>;
}

/** Checks the options and the wiring, and makes the app. No hook runs until `launch` is called. */
export function prepare(beans: unknown, options: AppOptions = {}, surroundings: Surroundings = {}): Prepared {
  const { parent, monitor = parent?.env.monitor ?? {}, rewrite } = surroundings;
  const settings = toSettings(START, options, parent?.env.settings ?? DEFAULTS);
  let context = surroundings.context ?? parent?.env.context ?? Context.empty();
  if (options.context) context = Context.merge(context, options.context);
  if (options.tracer) context = Context.add(context, Tracer, bridgeTo(options.tracer));
  const inParent = parent && ((name: string): boolean => parent.lookup(name) !== undefined);
  const blueprint = draft(START, beans, options, outsideOf(parent, context), { inParent, rewrite });
  const app = new AppMachine(parent, new EnvironmentRecord(settings, context, monitor), FEATURES);
  installAll(app, blueprint);
  const booting = boot(app, {
    signal: options.signal,
    startTimeout: toMillis(options.startTimeout ?? Infinity),
    everything: surroundings.context !== undefined,
    requester: currentStep(),
    prelude: blueprint.layers.size > 0 ? (attempt) => buildPlainLayers(app, blueprint, attempt) : undefined,
  });
  return { app, launch: () => inApp(app, booting) };
}

export async function startBeans(
  beans: unknown,
  options?: AppOptions,
  surroundings?: Surroundings,
): Promise<AppHandle<unknown>> {
  const parent = surroundings?.parent;
  if (parent?.isClosing && parent.servers().length === 0) {
    throw closedFor("start a child", parent.root.closeReason);
  }
  const { app, launch } = prepare(beans, options, surroundings);
  await resultOf(launch(), START);
  // No `await` may follow this test, or the caller could be too late to add a "closing" listener.
  if (parent && app.teardown) await resultOf(inApp(app, failAsClosed(app)), START);
  return app.handle;
}

function inApp<A, E>(app: AppContainer, effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> {
  return asApp(app, () => spawn(effect));
}

function ownSingleton(app: AppContainer, key: AnyKey | undefined, verb: string): Slot | undefined {
  if (key === undefined) return undefined;
  const slot = slotFor(app, key, verb);
  const { lifetime } = slot.definition;
  if (slot.home === app && lifetime === "singleton") return slot;
  const problem = lifetime === "singleton"
    ? `it belongs to a parent. Call ${verb} on that app`
    : `it is ${lifetime}, and runs with the scope or bean that it was made for`;
  throw new WiringError(`${verb} ${quote(key.key)}`, [problem]);
}

/** The public `App` of a container. The engine's values have no types, so casts give them the types of their keys. */
function handleOf(app: AppContainer): AppHandle<unknown> {
  const close = async (): Promise<void> => {
    await resultOf(closeApp(app), "close the app");
    checkClosed(app);
  };
  return {
    get state() {
      return app.state;
    },
    get: (key) => get(app, slotFor(app, key, "get")) as never,
    resolve: (key) => resolve(app, key) as Promise<never>,
    async runPromise(effect) {
      if (!Effect.isEffect(effect)) refuse("run an Effect", `got ${describeValue(effect)} instead`);
      if (app.state === "closed") throw closedFor("run an Effect", app.root.closeReason);
      const exit = await runJob(app, effect);
      if (exit._tag === "Failure") throw jobError(app, exit.cause);
      return exit.value;
    },
    async start(key) {
      const fiber = inApp(app, startApp(app, ownSingleton(app, key, "start")));
      await resultOf(fiber, key ? `start ${quote(key.key)}` : START);
    },
    async stop(key) {
      if (app.state === "closed") return;
      const fiber = inApp(app, stopApp(app, ownSingleton(app, key, "stop")));
      const action = key ? `stop ${quote(key.key)}` : "stop the app";
      const failures = await resultOf(fiber, action);
      if (failures.length > 0) throw new CloseError(action, failures);
    },
    isRunning(key) {
      if (key === undefined) return isRunning(app);
      checkKey("ask whether a bean is running", key);
      return app.state !== "closed" && isInstanceRunning(liveIn(app, slotFor(app, key, "ask after")));
    },
    close,
    [Symbol.asyncDispose]: close,
    shutdown(request = {}) {
      checkFields("shut down", request, { exitCode: anIntegerUpTo(255), cause: () => undefined });
      shutdown(app, request);
    },
    on(name, run) {
      check("add a listener", "the event", name, anEvent);
      check("add a listener", "the listener", run, aFunction);
      const listener = { name, run };
      if (app.state !== "closed") app.listeners.add(listener);
      const subscription = { [Symbol.dispose]: () => app.listeners.delete(listener) };
      subscriptions.add(subscription);
      return subscription;
    },
    health: () => healthOf(app, (instance) => restartCause(sharedInstanceOf(instance))),
    evict: (bean, key) => evict(app, bean, key),
    report: () => reportOf(app),
    scope: (values) => openScope(app, values),
    withScope: (work, options) => withScope(app, work, options),
    scoped: (effect, options) => scoped(app, effect, options) as never,
    currentScope: () => currentScope(app)?.handle,
    child: (beans: unknown, options?: AppOptions) => startBeans(beans, options, { parent: app }),
    async replace(bean) {
      check("replace a bean", "the argument", bean, aBean);
      const beans = definitionsOf(bean)!;
      await resultOf(inApp(app, replace(app, beans, currentScope(app))), `replace ${quote(beans[0].name)}`);
    },
  };
}
