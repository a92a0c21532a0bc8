import type * as Context from "effect/Context";
import type * as Effect from "effect/Effect";
import type * as Exit from "effect/Exit";
import type * as Layer from "effect/Layer";
import type * as Scope from "effect/Scope";
import type { App } from "./app_types.ts";

/**
 * A part of an application. It is an Effect layer that provides `Provides`, can fail with `E` and requires
 * `Requires`.
 */
export interface Bean<in Provides, out E = never, out Requires = never>
  extends Layer.Layer<Provides, E, Requires> {
  /** Tells a bean from a plain layer. Opaque. */
  readonly "~beanpole/definitions": unknown;
}

/** A bean's dependencies, each under the name by which its hooks know it. */
export type Needs = { readonly [name: string]: Context.Key<unknown, unknown> };

/** The values of `N`, which every hook gets as `deps`. */
export type Deps<N extends Needs> = { readonly [Name in keyof N]: N[Name]["Service"] };

/** The last argument of every hook. Its members may be destructured. */
export interface HookContext<R = never> {
  /** Takes ownership of `resource` and returns it. `stack.move()` fits here. */
  readonly use: <T extends Disposable | AsyncDisposable | null | undefined>(resource: T) => T;
  /** Registers a cleanup, which may return a promise or an Effect. */
  readonly defer: (cleanup: () => unknown) => void;
  /** Aborts when this step is cancelled or passes its deadline. */
  readonly signal: AbortSignal;
  /**
   * Runs a task in the background. Its signal aborts as soon as its group begins to end, and it is awaited
   * before anything registered earlier is cleaned up. Any other failure shuts the app down.
   */
  readonly fork: (
    task: ((signal: AbortSignal) => unknown) | Effect.Effect<unknown, unknown, R | Scope.Scope>,
  ) => void;
  /** The app that owns the bean. Call `shutdown` on it, since `close` would wait for the calling hook. */
  readonly app: App<unknown>;
  /** In `release`, how the bean's scope or app ended, so that a transaction can commit or roll back. */
  readonly exit: Exit.Exit<unknown, unknown>;
}

/** Any result of a hook, except an Effect that uses a service which is not among `N`. */
export type HookResult<Result, N extends Needs> =
  & Result
  & (
    [Exclude<Effect.Services<Result>, N[keyof N]["Identifier"] | Scope.Scope>] extends [never] ? unknown
      : {
        readonly "missing from needs": Exclude<
          Effect.Services<Result>,
          N[keyof N]["Identifier"] | Scope.Scope
        >;
      }
  );

/**
 * What `Bean.make` takes. Each hook may return a plain value, a promise or an Effect. The parameters after `N`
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
> {
  /** The dependencies. */
  readonly needs?: N;
  /** Makes the value. */
  readonly acquire: (
    deps: Deps<N>,
    ctx: HookContext<N[keyof N]["Identifier"]>,
  ) => Self | PromiseLike<Self> | Effect.Effect<Self, E, NoInfer<N[keyof N]["Identifier"]> | Scope.Scope>;
  /** Prepares the value before any dependent sees it. If it fails, `release` still runs. */
  readonly init?: (
    self: Self,
    deps: Deps<N>,
    ctx: HookContext<N[keyof N]["Identifier"]>,
  ) => HookResult<Init, N>;
  /** Begins the bean's work, in its phase, once every bean is initialised. */
  readonly start?: (
    self: Self,
    deps: Deps<N>,
    ctx: HookContext<N[keyof N]["Identifier"]>,
  ) => HookResult<Start, N>;
  /** Ends the bean's work, in its phase, while every bean is still usable. */
  readonly stop?: (
    self: Self,
    deps: Deps<N>,
    ctx: HookContext<N[keyof N]["Identifier"]>,
  ) => HookResult<Stop, N>;
  /**
   * Frees the value. By default the first of `Symbol.asyncDispose`, `Symbol.dispose`, `close` and `shutdown`
   * that it has is called. `false` frees nothing.
   */
  readonly release?:
    | ((self: Self, deps: Deps<N>, ctx: HookContext<N[keyof N]["Identifier"]>) => HookResult<Release, N>)
    | false;
  /** Any integer, 0 by default. Lower phases start earlier and stop later. */
  readonly phase?: number;
  /** With `false`, only an explicit `app.start()` starts the bean. */
  readonly autoStart?: boolean;
  /** Builds the bean on first `resolve`, unless an eager bean needs it or it has `start` or `stop`. */
  readonly lazy?: boolean;
  /** One instance for the app (the default), for each scope, or for each consumer. */
  readonly lifetime?: "singleton" | "scoped" | "transient";
}

/** Makes the compiler refuse an argument, naming the keys in `Missing`, unless there are none. */
export type NoneMissing<Missing> = [Missing] extends [never] ? unknown : { readonly "missing bean": Missing };

/** A list of beans, and of plain layers that require nothing. */
export type BeanList = readonly (Bean<never, unknown, unknown> | Layer.Layer<never, unknown>)[];

/** The keys that `List` provides. */
export type Provided<List extends BeanList> = Layer.Success<List[number]>;

/** The keys that `List` needs and does not provide. */
export type Unmet<List extends BeanList> = Exclude<Layer.Services<List[number]>, Provided<List>>;
