import type { CloseError, Failure, StartError, Step } from "../errors/errors.ts";
import type { BeanLayer, BeanList, Fitting, NoneMissing, Provided, Unmet } from "./bean.ts";
import type * as Fx from "./effect.ts";
import type { OtelTracer, PlainLogger } from "./host.ts";
import type { Listed } from "./needs.ts";
import type { ProcessorHooks } from "./processor.ts";
import type { Health, Report } from "./report.ts";

/**
 * The members of `App`, for the code beneath it. `App` extends this type and documents each member. It has to be
 * declared beside the value `App`, because only then do the two share one name and one page of documentation.
 *
 * @internal
 */
export interface AppHandle<in Keys> extends AsyncDisposable {
  readonly state: "starting" | "running" | "stopping" | "stopped" | "closing" | "closed";
  readonly get: <Value>(key: Listed<Keys, Value>) => Value;
  readonly resolve: <Value>(key: Listed<Keys, Value>) => Promise<Value>;
  readonly runPromise: <A, E>(effect: Fx.Effect<A, E, Keys>) => Promise<A>;
  readonly start: (key?: Listed<Keys, unknown>) => Promise<void>;
  readonly stop: (key?: Listed<Keys, unknown>) => Promise<void>;
  readonly isRunning: (key?: Listed<Keys, unknown>) => boolean;
  readonly close: () => Promise<void>;
  readonly shutdown: (request?: ShutdownRequest) => void;
  readonly on: (
    name: "started" | "stopped" | "closing" | "closed",
    listener: (event: AppEvent) => unknown,
  ) => Disposable;
  readonly health: () => Promise<Health>;
  readonly report: () => Report;
  readonly scope: (values?: readonly BeanLayer<never>[]) => AppScope<Keys>;
  readonly withScope: <A>(
    work: (scope: AppScope<Keys>) => Fx.Effect<A, unknown, Keys> | PromiseLike<A> | A,
    options?: readonly BeanLayer<never>[] | {
      readonly values?: readonly BeanLayer<never>[];
      readonly label?: string;
      readonly signal?: AbortSignal;
    },
  ) => Promise<A>;
  readonly scoped: <A, E, R, const Provides extends readonly Listed<Keys, unknown>[] = []>(
    effect: Fx.Effect<A, E, R>,
    options?: {
      readonly provides?: Provides;
      readonly values?: readonly BeanLayer<never>[];
      readonly label?: string;
    },
  ) => Fx.Effect<A, E | StartError | CloseError, Exclude<R, Provides[number]["Identifier"]>>;
  readonly currentScope: () => AppScope<Keys> | undefined;
  readonly evict: (bean: Listed<Keys, unknown>, key: unknown) => boolean;
  readonly child: <const List extends BeanList, const Overrides extends BeanList = BeanList>(
    beans: List & NoneMissing<Exclude<Unmet<List>, Keys>>,
    options?: AppOptions & Overriding<List, Overrides>,
  ) => Promise<AppHandle<Keys | Provided<List>>>;
  readonly replace: <Id = never>(
    bean: BeanLayer<Id, unknown, Keys> & NoInfer<Fitting<Id, Keys>>,
  ) => Promise<void>;
}

/**
 * Makes the compiler check each override against the type of the bean that it replaces.
 *
 * @internal
 */
export interface Overriding<List extends BeanList, Overrides extends BeanList> {
  readonly overrides?: Overrides & NoInfer<Fitting<Provided<Overrides>, Provided<List>>>;
}

/** A unit of work, such as a request, with its own instance of each scoped bean. */
export interface AppScope<in Keys> extends AsyncDisposable {
  /** The value of any bean. A scoped bean is built on demand, once for this scope. */
  readonly resolve: <Value>(key: Listed<Keys, Value>) => Promise<Value>;
  /** Calls `fn` with this as the current scope, and gives its result. The call neither commits nor ends the scope. */
  readonly run: <A>(fn: () => A) => A;
  /**
   * Makes sure that nothing in this scope commits. The scope stays open, its work still answers as written, and its
   * beans see a failure in `ctx.exit`. Once the commit has begun, it throws a `ClosedError`.
   */
  readonly setRollbackOnly: () => void;
  /**
   * Commits, unless `exit` is a failure, and then releases the scope's beans, which get `exit` as `ctx.exit`.
   * Disposing of the scope without a close never commits.
   */
  readonly close: (exit?: Fx.Exit) => Promise<void>;
}

/** Why an app is asked to close. */
export interface ShutdownRequest {
  /** The status with which `App.run` ends the process. */
  readonly exitCode?: number;
  /** The failure that led to the request. `App.run` prints this failure, and beans see it in `ctx.exit`. */
  readonly cause?: unknown;
}

/** What a listener gets. `exitCode` and `cause` are set once a shutdown or a failure has given them. */
export interface AppEvent extends ShutdownRequest {
  /** What has failed so far in the close. */
  readonly errors: readonly Failure[];
  /** Aborts when the listener passes its deadline, and for "started" also when the app closes. */
  readonly signal: AbortSignal;
}

/**
 * What `onEvent` gets. Each event has the `bean`, the `step`, the `key` of a tenant as text, and a `type`:
 *
 * - `"begin"`: the step has begun.
 * - `"end"`: the step has ended after `duration` milliseconds, with a `cause` if it `failed`.
 * - `"error"`: something failed with `cause`, and no caller will get that error. Examples are a request, or a try that
 *   will be retried.
 */
export type StepEvent =
  & { readonly bean: string; readonly key?: string; readonly step: Step }
  & (
    | { readonly type: "begin" }
    | { readonly type: "end"; readonly duration: number; readonly failed: boolean; readonly cause?: unknown }
    | { readonly type: "error"; readonly cause: unknown }
  );

/** The options of an app. A duration is milliseconds or any Effect `Duration.Input`. */
export interface AppOptions {
  /** Cancels the boot. After the boot, the signal has no effect. */
  readonly signal?: AbortSignal;
  /** Cancels a boot that takes longer than this. None by default. */
  readonly startTimeout?: Fx.DurationInput;
  /** The time that each phase has to stop. 30 s by default. */
  readonly stopTimeout?: Fx.DurationInput | ((phase: number) => Fx.DurationInput);
  /** The time that each bean has to be released. 30 s by default. */
  readonly releaseTimeout?: Fx.DurationInput;
  /** The time for the whole close. After this time, cleanups are called but not awaited. None by default. */
  readonly closeTimeout?: Fx.DurationInput;
  /** The time that each `check` has. 800 ms by default. */
  readonly checkTimeout?: Fx.DurationInput;
  /** How many beans may be in a step at once. 1 gives a repeatable order. Unbounded by default. */
  readonly concurrency?: number | "unbounded";
  /** Chooses each bean's phase. If the function returns nothing, the bean keeps its own phase. */
  readonly phaseOf?: (bean: { readonly name: string; readonly phase: number }) => number | undefined;
  /** Beans that replace those with the same key. The originals never run, unless the override needs its own key. */
  readonly overrides?: BeanList;
  /** Keeps just these keys and what they need. */
  readonly only?: readonly Fx.Key<unknown, unknown>[];
  /** Applied to each bean, in this order. */
  readonly processors?: readonly ProcessorHooks[];
  /**
   * Observes every step. Errors that this function throws are ignored. An app with no log and no `onEvent` prints its
   * warnings with `console.warn`.
   */
  readonly onEvent?: (event: StepEvent) => unknown;
  /** An OpenTelemetry tracer. Each step gets a span, which is active while the hook runs. */
  readonly tracer?: OtelTracer;
  /** Effect services for the engine and for Effect hooks, such as a tracer, a logger or a test clock. */
  readonly context?: Fx.Context;
}

/** The options of `App.attach`. */
export interface AttachOptions extends AppOptions {
  /**
   * Where progress is written: to a plain logger, to an Effect logger, or by default to standard error. With `false`,
   * only failures are printed.
   */
  readonly logger?: PlainLogger | Fx.Logger | false;
  /** The signals that close the app. `["SIGINT", "SIGTERM"]` by default. */
  readonly signals?: readonly ("SIGINT" | "SIGTERM" | "SIGHUP" | "SIGQUIT" | "SIGUSR2" | "SIGBREAK")[];
}

/** The options of `App.run`. */
export interface RunOptions<Keys> extends AttachOptions {
  /**
   * Runs once the app has booted, and may return a promise or an Effect. The app closes when `main` ends. If a close
   * comes first, `signal` aborts and `main` has a moment to return before any bean is stopped.
   */
  readonly main?: (app: AppHandle<Keys>, signal: AbortSignal) => unknown;
  /**
   * For scripts and migrations. If the close begins before `main` has returned, `ctx.exit` is an interruption, and a
   * signal gives the status 128 + its number.
   */
  readonly mustFinish?: boolean;
}
