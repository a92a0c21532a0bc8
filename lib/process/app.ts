import { appLayer, type Bean, inspect, startBeans } from "../app/internal.ts";
import type { CloseError, StartError, WiringError } from "../errors/errors.ts";
import type {
  AppEvent,
  AppHandle,
  AppOptions,
  AppScope,
  AttachOptions,
  Overriding,
  RunOptions,
  ShutdownRequest,
} from "../types/app.ts";
import type { BeanList, Fitting, NoneMissing, Provided, Unmet } from "../types/bean.ts";
import type * as Fx from "../types/effect.ts";
import type { Listed } from "../types/needs.ts";
import type { Health, Plan, Report } from "../types/report.ts";
import { attach } from "./attach.ts";
import { run } from "./run.ts";

/** A booted app, which is `AsyncDisposable`. `Keys` is the union of the keys that the app provides. */
export interface App<in Keys> extends AppHandle<Keys> {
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
  /**
   * Runs `work` in a new scope, commits if it succeeds, and ends the scope. A close waits for such work. `label` names
   * the scope in the report and the log. If `signal` aborts before the commit has begun, the scope is released, and
   * the promise rejects with the signal's reason without waiting for the work. An array stands for `{ values }`.
   */
  readonly withScope: <A>(
    work: (scope: AppScope<Keys>) => Fx.Effect<A, unknown, Keys> | PromiseLike<A> | A,
    options?: readonly Bean<never>[] | {
      readonly values?: readonly Bean<never>[];
      readonly label?: string;
      readonly signal?: AbortSignal;
    },
  ) => Promise<A>;
  /**
   * `withScope` as an Effect, which keeps the caller's services, span and typed errors. The beans in `provides` are
   * built first, and are services of `effect`. A success commits. A failure or an interruption rolls back. A failed
   * build is a `StartError`. A failed commit is a `CloseError`, and so is a failed release if nothing was committed.
   */
  readonly scoped: <A, E, R, const Provides extends readonly Listed<Keys, unknown>[] = []>(
    effect: Fx.Effect<A, E, R>,
    options?: {
      readonly provides?: Provides;
      readonly values?: readonly Bean<never>[];
      readonly label?: string;
    },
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

/** The functions of `App`. Giving this type a name keeps the compiler's message about a missing bean short. */
export interface AppFunctions {
  /**
   * Boots the beans. If the boot fails, the promise rejects after everything has been rolled back. `this` is not
   * an argument: the compiler uses it to name a missing bean. Ctrl-C does not close this app, so a script uses `run`.
   */
  start<const List extends BeanList, const Overrides extends BeanList = BeanList>(
    this: NoneMissing<Unmet<List>>,
    beans: List,
    options?: AppOptions & Overriding<List, Overrides>,
  ): Promise<App<Provided<List>>>;
  /**
   * The app as a layer, which requires what the list does not provide. Its services are the singletons, and lazy ones
   * are built at once. If the app closes by itself, the cause is logged and the fiber that built the layer is interrupted.
   */
  layer<const List extends BeanList, const Overrides extends BeanList = BeanList>(
    beans: List,
    options?: AppOptions & Overriding<List, Overrides>,
  ): Fx.Layer<Provided<List>, StartError | WiringError, Unmet<List>>;
  /**
   * The entry point of a process. It boots, waits for `main`, a `shutdown`, a signal or a failure, closes the app
   * and exits: with 0 after a clean close, with the code given to `shutdown`, or with 1 after a failure.
   */
  run<const List extends BeanList, const Overrides extends BeanList = BeanList>(
    this: NoneMissing<Unmet<List>>,
    beans: List,
    options?: RunOptions<NoInfer<Provided<List>>> & Overriding<List, Overrides>,
  ): Promise<never>;
  /**
   * For a program that something else runs, such as `deno serve` or Vite. It boots and prints as `run` does, and on a
   * signal it closes the app and ends the process. A live app of the same name is closed first, as a hot reload needs,
   * and the shared beans that both list stay open.
   */
  attach<const List extends BeanList, const Overrides extends BeanList = BeanList>(
    this: NoneMissing<Unmet<List>>,
    name: string,
    beans: List,
    options?: AttachOptions & Overriding<List, Overrides>,
  ): Promise<App<Provided<List>>>;
  /** Checks the wiring and runs nothing. The check cannot see inside plain layers. */
  plan<const List extends BeanList, const Overrides extends BeanList = BeanList>(
    this: NoneMissing<Unmet<List>>,
    beans: List,
    options?: AppOptions & Overriding<List, Overrides>,
  ): Plan;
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
