import type { Failure, StartError, Step, WiringError } from "../errors/errors.ts";
import type { Bean, BeanList, Fitting, NoneMissing, Provided, Unmet } from "./bean.ts";
import type * as Fx from "./effect.ts";
import type { Listed } from "./needs.ts";
import type { Processor } from "./processor.ts";
import type { Health, Plan, Report } from "./report.ts";

/** A booted app, which is `AsyncDisposable`. `Keys` is the union of the keys that it provides. */
export interface App<in Keys> extends AsyncDisposable {
  /** Where the app as a whole stands. Starting or stopping one bean does not change it. */
  readonly state: "starting" | "running" | "stopping" | "stopped" | "closing" | "closed";
  /** The value of a singleton that has been built. */
  readonly get: <Value>(key: Listed<Keys, Value>) => Value;
  /** The value, building a lazy bean once however many ask. A failed build can be retried. */
  readonly resolve: <Value>(key: Listed<Keys, Value>) => Promise<Value>;
  /** Runs an Effect with the built singletons as its services. It is interrupted before they are released. */
  readonly runPromise: <A, E>(effect: Fx.Effect<A, E, Keys>) => Promise<A>;
  /** Starts everything, or one bean and what it needs. If that fails, what it had started is stopped. */
  readonly start: (key?: Listed<Keys, unknown>) => Promise<void>;
  /** Stops everything, or one bean and what needs it. Nothing is released. */
  readonly stop: (key?: Listed<Keys, unknown>) => Promise<void>;
  /** Whether that bean is running or, without a key, all that the last whole-app start covered. */
  readonly isRunning: (key?: Listed<Keys, unknown>) => boolean;
  /** Stops and releases everything. There is one teardown, and every caller gets its outcome. */
  readonly close: () => Promise<void>;
  /** Asks for a close and returns at once, so it is safe in any hook. `App.run` exits with `exitCode`. */
  readonly shutdown: (request?: ShutdownRequest) => void;
  /** Adds a listener, which is awaited under a deadline. Dispose of the result to remove it. */
  readonly on: (
    name: "started" | "stopped" | "closing" | "closed",
    listener: (event: AppEvent) => unknown,
  ) => Disposable;
  /** Runs the checks of its own built singletons, side by side. Callers who overlap share one run. */
  readonly health: () => Promise<Health>;
  /** Each bean's state and step times, and the boot's critical path. */
  readonly report: () => Report;
  /** Opens a scope. `values` are `Bean.value`s for the keys declared with `Bean.input`. */
  readonly scope: (values?: readonly Bean<never>[]) => AppScope<Keys>;
  /** Runs `work` in a new scope, commits if it succeeds, and ends the scope. A close waits for such work. */
  readonly withScope: <A>(
    work: (scope: AppScope<Keys>) => Fx.Effect<A, unknown, Keys> | PromiseLike<A> | A,
    values?: readonly Bean<never>[],
  ) => Promise<A>;
  /** The open scope of the enclosing `withScope` or request, across awaits and Effects. */
  readonly currentScope: () => AppScope<Keys> | undefined;
  /** Boots an app that sees this one's beans and may shadow them. It closes before this one. */
  readonly child: <const List extends BeanList, const Overrides extends BeanList = BeanList>(
    beans: List & NoneMissing<Exclude<Unmet<List>, Keys>>,
    options?: AppOptions & Overriding<List, Overrides>,
  ) => Promise<App<Keys | Provided<List>>>;
  /** Rebuilds a bean from a new definition, with its dependents. On failure the old one is brought back. */
  readonly replace: <Id = never>(bean: Bean<Id, unknown, Keys> & NoInfer<Fitting<Id, Keys>>) => Promise<void>;
}

// A value can share a type's name and page of documentation only if one module declares both. The engine uses the
// type, so the functions cannot be written here without a circle of imports. `process/app.ts` fills them in.

/**
 * The ways to turn a list of beans, in any order, into an app: {@linkcode AppFunctions.start | start},
 * {@linkcode AppFunctions.run | run}, {@linkcode AppFunctions.plan | plan} and {@linkcode AppFunctions.layer | layer}.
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
export const App: AppFunctions = {} as never;

/** The functions of `App`. The name keeps the compiler's message about a missing bean short. */
export interface AppFunctions {
  /**
   * Boots the beans. If that fails, it rejects once everything has been rolled back. `this` is not an argument: it
   * is where the compiler names a missing bean.
   */
  start<const List extends BeanList, const Overrides extends BeanList = BeanList>(
    this: NoneMissing<Unmet<List>>,
    beans: List,
    options?: AppOptions & Overriding<List, Overrides>,
  ): Promise<App<Provided<List>>>;
  /** The app as a layer, which requires what the list does not provide. Lazy singletons are built at once. */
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
  /** Checks the wiring and runs nothing. It cannot see inside plain layers. */
  plan<const List extends BeanList, const Overrides extends BeanList = BeanList>(
    this: NoneMissing<Unmet<List>>,
    beans: List,
    options?: AppOptions & Overriding<List, Overrides>,
  ): Plan;
}

/**
 * Has the compiler hold each override against the bean that it replaces.
 *
 * @internal
 */
export interface Overriding<List extends BeanList, Overrides extends BeanList> {
  readonly overrides?: Overrides & NoInfer<Fitting<Provided<Overrides>, Provided<List>>>;
}

/** A unit of work, such as a request, with its own instance of each scoped bean. */
export interface AppScope<in Keys> extends AsyncDisposable {
  /** The value of any bean. Scoped ones are built on demand, once for this scope. */
  readonly resolve: <Value>(key: Listed<Keys, Value>) => Promise<Value>;
  /** Calls `fn` with this as the current scope, and gives its result. It neither commits nor ends the scope. */
  readonly run: <A>(fn: () => A) => A;
  /**
   * Commits, unless `exit` is a failure, and then releases the scope's beans, which see it as `ctx.exit`.
   * Disposal alone never commits.
   */
  readonly close: (exit?: Fx.Exit) => Promise<void>;
}

/** Why an app is asked to close. */
export interface ShutdownRequest {
  /** The status with which `App.run` ends the process. */
  readonly exitCode?: number;
  /** The failure that led to it. `App.run` prints it, and beans see it in `ctx.exit`. */
  readonly cause?: unknown;
}

/** What a listener gets. `exitCode` and `cause` are there once a shutdown or a failure has given them. */
export interface AppEvent extends ShutdownRequest {
  /** What has failed so far in the close. */
  readonly errors: readonly Failure[];
  /** Aborts when the listener passes its deadline. */
  readonly signal: AbortSignal;
}

/**
 * What `onEvent` gets. Each has the `bean` and the `step`, and a `type`:
 *
 * - `"begin"`: the step has begun.
 * - `"end"`: it has ended after `duration` milliseconds, with a `cause` if it `failed`.
 * - `"error"`: something failed with `cause` that no call is waiting for, such as a request or a try that is retried.
 */
export type StepEvent =
  & { readonly bean: string; readonly step: Step }
  & (
    | { readonly type: "begin" }
    | { readonly type: "end"; readonly duration: number; readonly failed: boolean; readonly cause?: unknown }
    | { readonly type: "error"; readonly cause: unknown }
  );

/** The options of an app. A duration is milliseconds or any Effect `Duration.Input`. */
export interface AppOptions {
  /** Cancels the boot. It has no effect afterwards. */
  readonly signal?: AbortSignal;
  /** Cancels a boot that takes longer. None by default. */
  readonly startTimeout?: Fx.DurationInput;
  /** The time that each phase has to stop. 30 s by default. */
  readonly stopTimeout?: Fx.DurationInput | ((phase: number) => Fx.DurationInput);
  /** The time that each bean has to be released. 30 s by default. */
  readonly releaseTimeout?: Fx.DurationInput;
  /** The time for the whole close. Past it, cleanups are called but not waited for. None by default. */
  readonly closeTimeout?: Fx.DurationInput;
  /** The time that each `check` has. 800 ms by default. */
  readonly checkTimeout?: Fx.DurationInput;
  /** How many beans may be in a step at once. 1 gives a repeatable order. Unbounded by default. */
  readonly concurrency?: number | "unbounded";
  /** A policy for phases. Returning nothing keeps the bean's own. */
  readonly phaseOf?: (bean: { readonly name: string; readonly phase: number }) => number | undefined;
  /** Beans that replace those with the same key. The originals never run, unless the override needs its own key. */
  readonly overrides?: BeanList;
  /** Keeps just these keys and what they need. */
  readonly only?: readonly Fx.Key<unknown, unknown>[];
  /** Applied to each bean, in this order. */
  readonly processors?: readonly Processor[];
  /** Observes every step. What it throws is ignored. */
  readonly onEvent?: (event: StepEvent) => unknown;
  /** Effect services for the engine and for Effect hooks, such as a tracer, a logger or a test clock. */
  readonly context?: Fx.Context;
}

/** The options of `App.run`. */
export interface RunOptions<Keys> extends AppOptions {
  /**
   * Runs once the app has booted, and may return a promise or an Effect. The app closes when it ends. If a close
   * comes first, `signal` aborts and `main` has a moment to return before any bean is stopped.
   */
  readonly main?: (app: App<Keys>, signal: AbortSignal) => unknown;
  /** For jobs and migrations: if a signal comes before `main` has returned, the status is 128 + its number. */
  readonly mustFinish?: boolean;
  /** Where progress goes: standard error by default, an Effect logger, or with `false` nowhere, failures apart. */
  readonly logger?: Fx.Logger | false;
  /** The signals that close the app. `["SIGINT", "SIGTERM"]` by default. */
  readonly signals?: readonly ("SIGINT" | "SIGTERM" | "SIGHUP" | "SIGQUIT" | "SIGUSR2" | "SIGBREAK")[];
}
