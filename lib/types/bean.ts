import type * as Effect from "effect/Effect";
import type * as Layer from "effect/Layer";
import type { AppHandle, AppScope } from "./app.ts";
import type * as Fx from "./effect.ts";
import type { Deps, Joinable, Named, Needs, ServicesOf } from "./needs.ts";

/**
 * The base of the type `Bean`. The lower folders use this type, because `Bean` is declared beside the value `Bean`,
 * in a folder that they may not import.
 *
 * @internal
 */
export interface BeanLayer<in Provides, out E = never, out Requires = never>
  extends Fx.Layer<Provides, E, Requires> {
  readonly "~beanpole/definitions": unknown;
}

// This is an interface for speed: the compiler compares every pair of beans in a list, and it compares interfaces
// much faster than intersections.
/** The result of `Bean.define`: a bean that is its own key. */
export interface KeyedBean<in out Name extends string, in out Value, out E, out Requires>
  extends BeanAndKey<Named<Name, Value>, Value, E, Requires> {}

/** @internal */
export type BeanAndKey<Id, Value, E, Requires> = BeanLayer<Id, E, Requires> & Fx.Key<Id, Value>;

/**
 * The result of a transaction's `work`. `run` returns this result, and the compiler infers the type of the
 * transaction from it.
 */
export interface Done<T> {
  /** The type of the transaction. This field does not exist at run time. */
  readonly "~beanpole/transaction": T;
}

/** The options of `Bean.per`. */
export interface PerOptions {
  /** How long an instance is kept after the last scope that used it has ended. The default is 5 minutes. */
  readonly idle?: Fx.DurationInput;
  /**
   * How many instances may exist at once. At this limit, the instance that has been idle longest is released to make
   * room for a new one. The default is 1,000.
   */
  readonly max?: number;
}

/**
 * When to try again after a failure. With `{ times, delay }` there are up to `times` more tries. The wait begins at
 * `delay` and doubles each time, with jitter, up to 30 s. An Effect `Schedule` gets the failure as its input.
 */
export type Policy = { readonly times: number; readonly delay: Fx.DurationInput } | Fx.Schedule;

/** The last argument of every hook. Its members may be destructured. */
export interface HookContext<R = never> {
  /**
   * Registers `dispose(value)` as a cleanup, and returns the value. `dispose` may be left out only if the value is
   * disposable, as `stack.move()` is.
   */
  readonly use: {
    <T>(value: T, dispose: (value: T) => unknown): T;
    <T extends Disposable | AsyncDisposable | null | undefined>(resource: T): T;
  };
  /** Registers a cleanup, which may return a promise or an Effect. */
  readonly defer: (cleanup: () => unknown) => void;
  /** Aborts when this step is cancelled or passes its deadline. */
  readonly signal: AbortSignal;
  /**
   * Runs a task in the background. The task's signal aborts as soon as the stop or release begins, and the task is
   * awaited before the cleanups that were registered earlier. If the task fails, the bean's app or scope fails too,
   * unless the bean has `restart`.
   */
  readonly fork: (
    task: ((signal: AbortSignal) => unknown) | Fx.Effect<unknown, unknown, R | Fx.Scope>,
  ) => void;
  /**
   * Runs `task` repeatedly, each time in a new scope. Runs never overlap, and a missed run is skipped. If a run fails,
   * the error goes to `onEvent`, and the next run still happens. The job is ended in the same way as a forked task.
   * With `immediately`, the first run begins at once, and the hook does not wait for it. A run that outlasts
   * `timeout` has its signal and its scope aborted, and is left behind.
   */
  readonly every: (
    when: Fx.DurationInput | { readonly cron: string; readonly timeZone?: string } | Fx.Schedule,
    task: (signal: AbortSignal, scope: AppScope<unknown>) => unknown,
    options?: { readonly immediately?: boolean; readonly timeout?: Fx.DurationInput },
  ) => void;
  /**
   * A task that calls `handler` for each item of `source`, with up to `concurrency` calls at once (1 by default). If a
   * handler fails, the error goes to `onEvent`, and the next item is handled. If the source fails or ends, the task
   * has failed. When the bean stops, the source is told to end, `signal` aborts, and the running handlers are awaited.
   */
  readonly consume: <Item>(
    source: AsyncIterable<Item>,
    handler: (item: Item, signal: AbortSignal) => unknown,
    options?: { readonly concurrency?: number },
  ) => void;
  /** The app that owns the bean. To close the app, call `shutdown`, because `close` would wait for this hook. */
  readonly app: AppHandle<unknown>;
  /** In `release`: whether the bean's scope or app succeeded, so that a transaction can roll back on a failure. */
  readonly exit: Fx.Exit;
}

/**
 * Any result of a hook, except an Effect that uses a service which is not among `N`.
 *
 * @internal
 */
export type HookResult<Result, N extends Needs> =
  & Result
  & ([Exclude<Effect.Services<Result>, ServicesOf<N> | Fx.Scope>] extends [never] ? unknown
    : { readonly "missing from needs": Exclude<Effect.Services<Result>, ServicesOf<N> | Fx.Scope> });

/**
 * A hook that is given the bean's value.
 *
 * @internal
 */
export type Hook<Self, N extends Needs, Result> = (
  self: Self,
  deps: Deps<N>,
  ctx: HookContext<ServicesOf<N>>,
) => HookResult<Result, N>;

/**
 * The types that `acquire` may return. `_Key` is unused, but makes the compiler name the key in its error message.
 *
 * @internal
 */
export type ValueFor<_Key, Self, E, R> =
  | Self
  | Promise<Self>
  | PromiseLike<Self>
  | Fx.Effect<Self, E, R | Fx.Scope>;

/**
 * The bean's value, given the result of `acquire`. With `Awaited` alone, the compiler reports a circular type for
 * `async () => ({ name: () => "literal" })`.
 *
 * @internal
 */
export type Acquired<Result> = Result extends Promise<infer Value> ? Value
  : Result extends Fx.Effect<infer Value, unknown, unknown> ? Value
  : Awaited<Result>;

/**
 * Makes the compiler refuse a value that does not fit each of the groups that it joins.
 *
 * @internal
 */
export type FitsGroups<Value, Joined> = [Joined] extends [Joinable<Value>] ? unknown
  : { readonly "does not fit a group of": Joined extends Joinable<infer T> ? T : never };

/**
 * The fields of a bean. A `Hook` is called with `(self, deps, ctx)`: the bean's value, the values of its `needs`, and
 * a {@linkcode HookContext}. A hook may return a plain value, a promise or an Effect. The type parameters after `N`
 * carry the hooks' error types, and are always inferred.
 */
export interface BeanSpec<
  Self,
  N extends Needs = Record<never, never>,
  E = never,
  Init = unknown,
  Start = unknown,
  Stop = unknown,
  Release = unknown,
  Id = unknown,
> {
  /** The dependencies: keys, groups, `Bean.optional`s and `Bean.provider`s. */
  readonly needs?: N;
  /** The groups that the bean is a member of. */
  readonly joins?: readonly Joinable<Self>[];
  /** Called once, before `acquire`. If the result is false, the bean is absent, and no other hook runs. */
  readonly when?: (deps: Deps<N>) => boolean | PromiseLike<boolean>;
  /**
   * Makes the value. Write `acquire` above the other hooks, so that the compiler knows the type of their `self`.
   * With `Bean.define`, `acquire` may be left out, and the value is then `undefined`.
   */
  readonly acquire: (
    deps: Deps<N>,
    ctx: HookContext<ServicesOf<N>>,
  ) => ValueFor<Id, Self, E, NoInfer<ServicesOf<N>>>;
  /** Prepares the value before any other bean gets it. If `init` fails, `release` still runs. */
  readonly init?: Hook<Self, N, Init>;
  /** Begins the bean's work, in its phase, once every bean is initialised. */
  readonly start?: Hook<Self, N, Start>;
  /** Ends the bean's work, in its phase, while every bean is still usable. */
  readonly stop?: Hook<Self, N, Stop>;
  /**
   * Frees the value. By default, the app calls the first of these methods that the value has: `Symbol.asyncDispose`,
   * `Symbol.dispose`, `close` or `shutdown`. With `false`, the app calls nothing.
   */
  readonly release?: Hook<Self, N, Release> | false;
  /** A singleton's health check. The check fails if it throws, returns `false` or exceeds `checkTimeout`. */
  readonly check?: Hook<Self, N, unknown>;
  /** For a scoped bean: runs after the scope's work has succeeded, and before the caller is told of success. */
  readonly commit?: Hook<Self, N, unknown>;
  /** If `acquire` or `init` fails, that try is cleaned up, and the bean is built again under this policy. */
  readonly retry?: Policy;
  /** If a task that `start` forked fails, only this bean is stopped and started again, under this policy. */
  readonly restart?: Policy;
  /**
   * The time limit for each try of `acquire` and `init` together, and separately for `start`. A step that exceeds the
   * limit is aborted and fails with a `TimeoutError`, so `retry` applies to a build. By default there is no limit.
   */
  readonly startTimeout?: Fx.DurationInput;
  /** Replaces the app's `stopTimeout` for this bean alone. The other beans of the phase keep all of their time. */
  readonly stopTimeout?: Fx.DurationInput;
  /** Replaces the app's `releaseTimeout` for this bean alone. */
  readonly releaseTimeout?: Fx.DurationInput;
  /** With `false`, a failed check or a wait for a restart makes the app's health `"degraded"` instead of `"down"`. */
  readonly critical?: boolean;
  /** Any integer, 0 by default. Lower phases start earlier and stop later. */
  readonly phase?: number;
  /** With `false`, only an explicit `app.start()` starts the bean. */
  readonly autoStart?: boolean;
  /** Delays the build until the first `resolve`, unless the bean has `start` or `stop`, or an eager bean needs it. */
  readonly lazy?: boolean;
  /** Whether there is one instance for the app (the default), one for each scope, or one for each consumer. */
  readonly lifetime?: "singleton" | "scoped" | "transient";
}

/**
 * A `BeanSpec` whose value's type comes from `acquire`.
 *
 * @internal
 */
export interface InferredSpec<Result, N extends Needs, Joined, Init, Start, Stop, Release>
  extends
    Omit<BeanSpec<NoInfer<Acquired<Result>>, N, never, Init, Start, Stop, Release>, "acquire" | "joins"> {
  readonly joins?: readonly Joined[];
  readonly acquire?: (
    deps: Deps<N>,
    ctx: HookContext<ServicesOf<N>>,
  ) => HookResult<Result, N> & NoInfer<FitsGroups<Acquired<Result>, Joined>>;
}

/**
 * Makes the compiler refuse a call, naming the keys in `Missing`, unless there are none. A list whose item types are
 * unknown is accepted, and is checked at boot instead. The types are unknown in the compiler's first pass over
 * inline calls.
 *
 * This type is used as the type of `this`, so that the compiler prints the missing keys at the start of its message,
 * and not after the long type of the list.
 *
 * @internal
 */
export type NoneMissing<Missing> = [Missing] extends [never] ? unknown
  : unknown extends Missing ? unknown
  : { readonly "missing bean": Missing };

/**
 * Makes the compiler refuse a bean that has the same name as one of `Keys`, but a value that does not fit that key.
 *
 * @internal
 */
export type Fitting<Given, Keys> = [Misfits<Given, Keys>] extends [never] ? unknown
  : { readonly "does not fit the bean that it replaces": Misfits<Given, Keys> };

/** @internal */
export type Misfits<Given, Keys> = Given extends { readonly name: infer Name; readonly value: infer Value }
  ? string extends Name ? never
  : Keys extends { readonly name: Name; readonly value: infer Wanted }
    ? [Value] extends [Wanted] ? never : Keys
  : never
  : never;

/** Beans, plain layers that require nothing, and lists of those. `false` and `null` are skipped. */
export type BeanList =
  readonly (BeanLayer<never, unknown, unknown> | Fx.Layer<never, unknown> | BeanList | false | null)[];

/**
 * The beans and layers in a list, at any depth.
 *
 * @internal
 */
export type ItemsOf<T> = T extends readonly (infer Item)[]
  ? BeanList extends T ? BeanLayer<never, unknown, unknown> : ItemsOf<Item>
  : Exclude<T, boolean | null>;

/**
 * The keys that `List` provides.
 *
 * @internal
 */
export type Provided<List extends BeanList> = ItemsOf<List> extends infer Item
  ? Item extends Layer.Any ? Layer.Success<Item> : never
  : never;

/**
 * The keys that `List` needs and does not provide.
 *
 * @internal
 */
export type Unmet<List extends BeanList> = Exclude<
  ItemsOf<List> extends infer Item ? Item extends Layer.Any ? Layer.Services<Item> : never : never,
  Provided<List>
>;
