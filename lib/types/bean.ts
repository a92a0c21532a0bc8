import type * as Effect from "effect/Effect";
import type * as Layer from "effect/Layer";
import type { App } from "./app.ts";
import type * as Fx from "./effect.ts";

/**
 * A layer that carries its definitions. It is exported under the same name as the `Bean` functions.
 *
 * @internal
 */
export interface Bean<in Provides, out E = never, out Requires = never>
  extends Fx.Layer<Provides, E, Requires> {
  /** Tells a bean from a plain layer. Opaque. */
  readonly "~beanpole/definitions": unknown;
}

/**
 * A bean's dependencies, each under the name by which its hooks know it.
 *
 * @internal
 */
export type Needs = { readonly [name: string]: Fx.Key<unknown, unknown> };

/**
 * The values of `N`, which every hook gets as `deps`.
 *
 * @internal
 */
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
    task: ((signal: AbortSignal) => unknown) | Fx.Effect<unknown, unknown, R | Fx.Scope>,
  ) => void;
  /** The app that owns the bean. Call `shutdown` on it, since `close` would wait for the calling hook. */
  readonly app: App<unknown>;
  /** In `release`, how the bean's scope or app ended, so that a transaction can commit or roll back. */
  readonly exit: Fx.Exit;
}

/**
 * Any result of a hook, except an Effect that uses a service which is not among `N`.
 *
 * @internal
 */
export type HookResult<Result, N extends Needs> =
  & Result
  & (
    [Exclude<Effect.Services<Result>, N[keyof N]["Identifier"] | Fx.Scope>] extends [never] ? unknown
      : {
        readonly "missing from needs": Exclude<
          Effect.Services<Result>,
          N[keyof N]["Identifier"] | Fx.Scope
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
  ) => Self | PromiseLike<Self> | Fx.Effect<Self, E, NoInfer<N[keyof N]["Identifier"]> | Fx.Scope>;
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

/**
 * Makes the compiler refuse an argument, naming the keys in `Missing`, unless there are none. A list whose
 * items are not known, as in the compiler's first look at inline calls, is left to the check at boot.
 *
 * @internal
 */
export type NoneMissing<Missing> = [Missing] extends [never] ? unknown
  : unknown extends Missing ? unknown
  : { readonly "missing bean": Missing };

/** A list of beans, and of plain layers that require nothing. */
export type BeanList = readonly (Bean<never, unknown, unknown> | Fx.Layer<never, unknown>)[];

/**
 * The keys that `List` provides.
 *
 * @internal
 */
export type Provided<List extends BeanList> = Layer.Success<List[number]>;

/**
 * The keys that `List` needs and does not provide.
 *
 * @internal
 */
export type Unmet<List extends BeanList> = Exclude<Layer.Services<List[number]>, Provided<List>>;
