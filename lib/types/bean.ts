import type * as Effect from "effect/Effect";
import type * as Layer from "effect/Layer";
import type { AppHandle, AppScope } from "./app.ts";
import type * as Fx from "./effect.ts";
import type { Deps, Joinable, Named, Needs, ServicesOf } from "./needs.ts";

/**
 * The type `Bean`, for the code beneath it. `Bean` extends this type, and is declared beside the value `Bean`.
 *
 * @internal
 */
export interface BeanLayer<in Provides, out E = never, out Requires = never>
  extends Fx.Layer<Provides, E, Requires> {
  readonly "~beanpole/definitions": unknown;
}

// The compiler compares each pair in a list. It tells two of an interface apart at once, and intersections slowly.
/** What `Bean.define` gives: a bean that is its own key. */
export interface KeyedBean<in out Name extends string, in out Value, out E, out Requires>
  extends BeanAndKey<Named<Name, Value>, Value, E, Requires> {}

/** @internal */
export type BeanAndKey<Id, Value, E, Requires> = BeanLayer<Id, E, Requires> & Fx.Key<Id, Value>;

/** What a transaction's `work` resolves with. `run` returns it, which is how the compiler learns the value's type. */
export interface Done<T> {
  /** Only the compiler sees this. */
  readonly "~beanpole/transaction": T;
}

/** The options of `Bean.per`. */
export interface PerOptions {
  /** How long an instance is kept after the last scope that used it has ended. 5 minutes by default. */
  readonly idle?: Fx.DurationInput;
  /** How many instances there may be at once. The one idle longest makes room. 1,000 by default. */
  readonly max?: number;
}

/**
 * When to try again: `times` more tries, after a `delay` that doubles, with jitter, up to 30 s. Or any Effect
 * `Schedule`, whose input is the failure.
 */
export type Policy = { readonly times: number; readonly delay: Fx.DurationInput } | Fx.Schedule;

/** The last argument of every hook. Its members may be destructured. */
export interface HookContext<R = never> {
  /**
   * Takes ownership of a resource and returns it. A disposable, such as `stack.move()`, needs no `dispose`, and
   * anything else does.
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
   * Runs a task in the background. Its signal aborts as soon as the stop or release begins, and it is awaited
   * before anything registered earlier is cleaned up. If it fails, so does the bean's app or scope, unless the
   * bean has `restart`.
   */
  readonly fork: (
    task: ((signal: AbortSignal) => unknown) | Fx.Effect<unknown, unknown, R | Fx.Scope>,
  ) => void;
  /**
   * Runs `task` again and again, each time in a scope of its own. Runs never overlap, and missed turns are not made
   * up. A failed run goes to `onEvent`, and the next still runs. It ends as a forked task does. With `immediately`
   * it also runs at once, without holding up the hook.
   */
  readonly every: (
    when: Fx.DurationInput | { readonly cron: string; readonly timeZone?: string } | Fx.Schedule,
    task: (signal: AbortSignal, scope: AppScope<unknown>) => unknown,
    options?: { readonly immediately?: boolean },
  ) => void;
  /** The app that owns the bean. Call `shutdown` on it, since `close` would wait for the calling hook. */
  readonly app: AppHandle<unknown>;
  /** In `release`, how the bean's scope or app ended, so that a transaction can roll back. */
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
 * What `acquire` may return. `_Key` is there to be named in the compiler's message.
 *
 * @internal
 */
export type ValueFor<_Key, Self, E, R> =
  | Self
  | Promise<Self>
  | PromiseLike<Self>
  | Fx.Effect<Self, E, R | Fx.Scope>;

/**
 * The value that a result of `acquire` stands for. With `Awaited` alone, the compiler finds a circle in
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
 * a {@linkcode HookContext}. It may return a plain value, a promise or an Effect. The parameters after `N` carry the
 * hooks' error types, and are always inferred.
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
  /** The groups that it is a member of. */
  readonly joins?: readonly Joinable<Self>[];
  /** Asked once, before `acquire`. If it gives false, the bean is absent and no hook runs. */
  readonly when?: (deps: Deps<N>) => boolean | PromiseLike<boolean>;
  /** Makes the value. With `Bean.define` it may be left out, and the value is then `undefined`. */
  readonly acquire: (
    deps: Deps<N>,
    ctx: HookContext<ServicesOf<N>>,
  ) => ValueFor<Id, Self, E, NoInfer<ServicesOf<N>>>;
  /** Prepares the value before any dependent sees it. If it fails, `release` still runs. */
  readonly init?: Hook<Self, N, Init>;
  /** Begins the bean's work, in its phase, once every bean is initialised. */
  readonly start?: Hook<Self, N, Start>;
  /** Ends the bean's work, in its phase, while every bean is still usable. */
  readonly stop?: Hook<Self, N, Stop>;
  /**
   * Frees the value. By default the first of `Symbol.asyncDispose`, `Symbol.dispose`, `close` and `shutdown`
   * that it has is called. `false` frees nothing.
   */
  readonly release?: Hook<Self, N, Release> | false;
  /** A singleton's health. It fails by throwing, by giving `false`, or by outlasting `checkTimeout`. */
  readonly check?: Hook<Self, N, unknown>;
  /** For a scoped bean: runs when the scope's work has succeeded, and before anyone is told so. */
  readonly commit?: Hook<Self, N, unknown>;
  /** If `acquire` or `init` fails, that try is rolled back and the bean is tried again. */
  readonly retry?: Policy;
  /** If a task that `start` forked fails, this bean alone is stopped and started again. */
  readonly restart?: Policy;
  /**
   * The time for each try of `acquire` and `init` together, and the time for `start`. After it the step is aborted
   * and fails with a `TimeoutError`, so `retry` applies. None by default.
   */
  readonly startTimeout?: Fx.DurationInput;
  /** Takes the place of the app's `stopTimeout` for this bean alone. The other beans of its phase lose no time. */
  readonly stopTimeout?: Fx.DurationInput;
  /** Takes the place of the app's `releaseTimeout` for this bean alone. */
  readonly releaseTimeout?: Fx.DurationInput;
  /** With `false`, a failed check or the wait for a restart only degrades the app. */
  readonly critical?: boolean;
  /** Any integer, 0 by default. Lower phases start earlier and stop later. */
  readonly phase?: number;
  /** With `false`, only an explicit `app.start()` starts the bean. */
  readonly autoStart?: boolean;
  /** Builds the bean on first `resolve`, unless an eager bean needs it or it has `start` or `stop`. */
  readonly lazy?: boolean;
  /** One instance for the app (the default), for each scope, or for each consumer. */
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
 * Makes the compiler refuse a call, naming the keys in `Missing`, unless there are none. A list whose items are not
 * known, as in the compiler's first look at inline calls, is left to the check at boot.
 *
 * As the type of `this`, it is printed at the head of the message, and not after the whole type of the list.
 *
 * @internal
 */
export type NoneMissing<Missing> = [Missing] extends [never] ? unknown
  : unknown extends Missing ? unknown
  : { readonly "missing bean": Missing };

/**
 * Makes the compiler refuse a bean that takes the name of one among `Keys`, with a value that cannot stand in for it.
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
