import type { Failure, StartError, Step, WiringError } from "../errors/errors.ts";
import type { App } from "../process/app.ts";
import type { BeanList, Fitting, NoneMissing, Provided, Unmet } from "./bean.ts";
import type * as Fx from "./effect.ts";
import type { OtelTracer, PlainLogger } from "./host.ts";
import type { Listed } from "./needs.ts";
import type { Processor } from "./processor.ts";
import type { Plan } from "./report.ts";

// A value shares a type's name and page of documentation only if one module declares both.
export type { App };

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
   * Makes sure that nothing in this scope commits. The scope stays open, its work still answers as written, and its
   * beans see a failure in `ctx.exit`. Once the commit has begun, it throws a `ClosedError`.
   */
  readonly setRollbackOnly: () => void;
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
  /** An OpenTelemetry tracer. Each step is a span of it, which is active while the hook runs. */
  readonly tracer?: OtelTracer;
  /** Effect services for the engine and for Effect hooks, such as a tracer, a logger or a test clock. */
  readonly context?: Fx.Context;
}

/** The options of `App.attach`. */
export interface AttachOptions extends AppOptions {
  /** Where progress goes: standard error by default, a plain logger, an Effect one, or with `false` nowhere, failures apart. */
  readonly logger?: PlainLogger | Fx.Logger | false;
  /** The signals that close the app. `["SIGINT", "SIGTERM"]` by default. */
  readonly signals?: readonly ("SIGINT" | "SIGTERM" | "SIGHUP" | "SIGQUIT" | "SIGUSR2" | "SIGBREAK")[];
}

/** The options of `App.run`. */
export interface RunOptions<Keys> extends AttachOptions {
  /**
   * Runs once the app has booted, and may return a promise or an Effect. The app closes when it ends. If a close
   * comes first, `signal` aborts and `main` has a moment to return before any bean is stopped.
   */
  readonly main?: (app: App<Keys>, signal: AbortSignal) => unknown;
  /** For jobs and migrations: if a signal comes before `main` has returned, the status is 128 + its number. */
  readonly mustFinish?: boolean;
}
