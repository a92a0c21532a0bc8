import { appLayer, inspect, startBeans } from "../app/internal.ts";
import type { CloseError, StartError } from "../errors/errors.ts";
import type {
  AppEvent,
  AppFunctions,
  AppOptions,
  AppScope,
  Overriding,
  ShutdownRequest,
} from "../types/app.ts";
import type { Bean, BeanList, Fitting, NoneMissing, Provided, Unmet } from "../types/bean.ts";
import type * as Fx from "../types/effect.ts";
import type { Listed } from "../types/needs.ts";
import type { Health, Report } from "../types/report.ts";
import { attach } from "./attach.ts";
import { run } from "./run.ts";

/** A booted app, which is `AsyncDisposable`. `Keys` is the union of the keys that the app provides. */
export interface App<in Keys> extends AsyncDisposable {
  /** The state of the whole app. Starting or stopping one bean does not change this state. */
  readonly state: "starting" | "running" | "stopping" | "stopped" | "closing" | "closed";
  /** The value of a singleton that has been built. */
  readonly get: <Value>(key: Listed<Keys, Value>) => Value;
  /** The value of a bean. A lazy bean is built once, however many callers ask. A failed build can be retried. */
  readonly resolve: <Value>(key: Listed<Keys, Value>) => Promise<Value>;
  /** Runs an Effect with the built singletons as its services. A close interrupts the Effect before it releases them. */
  readonly runPromise: <A, E>(effect: Fx.Effect<A, E, Keys>) => Promise<A>;
  /** Starts every bean, or one bean and its needs. On failure, the beans that this call started are stopped. */
  readonly start: (key?: Listed<Keys, unknown>) => Promise<void>;
  /** Stops every bean, or one bean and the beans that need it. Nothing is released. */
  readonly stop: (key?: Listed<Keys, unknown>) => Promise<void>;
  /** Whether a bean is running. Without a key: whether every bean that the app last started is still running. */
  readonly isRunning: (key?: Listed<Keys, unknown>) => boolean;
  /** Stops and releases everything. This happens only once, and every caller gets the same result. */
  readonly close: () => Promise<void>;
  /** Asks for a close and returns at once, so it is safe in any hook. `App.run` exits with `exitCode`. */
  readonly shutdown: (request?: ShutdownRequest) => void;
  /** Adds a listener, which is awaited under a deadline. Dispose of the result to remove the listener. */
  readonly on: (
    name: "started" | "stopped" | "closing" | "closed",
    listener: (event: AppEvent) => unknown,
  ) => Disposable;
  /** Runs the checks of this app's built singletons concurrently. Calls that overlap share one run. */
  readonly health: () => Promise<Health>;
  /** Each bean's state and step times, and the boot's critical path. */
  readonly report: () => Report;
  /** Opens a scope. `values` are `Bean.value`s for inputs, or for scoped beans whose hooks then do not run. */
  readonly scope: (values?: readonly Bean<never>[]) => AppScope<Keys>;
  /** Runs `work` in a new scope, commits if it succeeds, and ends the scope. A close waits for such work. */
  readonly withScope: <A>(
    work: (scope: AppScope<Keys>) => Fx.Effect<A, unknown, Keys> | PromiseLike<A> | A,
    values?: readonly Bean<never>[],
  ) => Promise<A>;
  /**
   * `withScope` as an Effect, which keeps the caller's services, span and typed errors. The beans in `provides` are
   * built first, and are services of `effect`. A success commits. A failure or an interruption rolls back. A failed
   * build is a `StartError`. A failed commit is a `CloseError`, and so is a failed release if nothing was committed.
   */
  readonly scoped: <A, E, R, const Provides extends readonly Listed<Keys, unknown>[] = []>(
    effect: Fx.Effect<A, E, R>,
    options?: { readonly provides?: Provides; readonly values?: readonly Bean<never>[] },
  ) => Fx.Effect<A, E | StartError | CloseError, Exclude<R, Provides[number]["Identifier"]>>;
  /** The open scope of the enclosing `withScope` or request, across awaits and Effects. */
  readonly currentScope: () => AppScope<Keys> | undefined;
  /**
   * Retires the instance that a `Bean.per` has for `key`, and returns at once whether there was one. Scopes that have
   * the instance keep it, and the next scope gets a new one.
   */
  readonly evict: (bean: Listed<Keys, unknown>, key: unknown) => boolean;
  /** Boots a child app, which can use this app's beans and may shadow them. The child closes first. */
  readonly child: <const List extends BeanList, const Overrides extends BeanList = BeanList>(
    beans: List & NoneMissing<Exclude<Unmet<List>, Keys>>,
    options?: AppOptions & Overriding<List, Overrides>,
  ) => Promise<App<Keys | Provided<List>>>;
  /** Rebuilds a bean from a new definition, and its dependents too. On failure, the old definition is restored. */
  readonly replace: <Id = never>(bean: Bean<Id, unknown, Keys> & NoInfer<Fitting<Id, Keys>>) => Promise<void>;
}

/**
 * The ways to turn a list of beans, in any order, into an app: {@linkcode AppFunctions.start | start},
 * {@linkcode AppFunctions.run | run}, {@linkcode AppFunctions.attach | attach},
 * {@linkcode AppFunctions.plan | plan} and {@linkcode AppFunctions.layer | layer}.
 *
 * @example
 * ```ts
 * import { App, Bean } from "@beanpole/core";
 *
 * const ticks = Bean.define("ticks", {
 *   acquire: () => ({ count: 0 }),
 *   start: (self, _, { every }) => every("1 second", () => self.count++),
 * });
 * await using app = await App.start([ticks]);
 * console.log(app.get(ticks).count);
 * ```
 */
export const App: AppFunctions = {
  start: (beans, options) => startBeans(beans, options),
  run: (beans, options) => run(beans, options),
  attach: (name, beans, options) => attach(name, beans, options),
  layer: (beans, options) => appLayer(beans, options) as never,
  plan: (beans, options = {}) => inspect("plan the app", beans, options).plan(),
};
