// The types of Effect that public signatures mention. `deno doc --lint` mistakes an npm package's types for
// private types of this library, and accepts them only through aliases like these.

import type * as Contexts from "effect/Context";
import type * as Durations from "effect/Duration";
import type * as Effects from "effect/Effect";
import type * as Exits from "effect/Exit";
import type * as Layers from "effect/Layer";
import type * as Loggers from "effect/Logger";
import type * as Schedules from "effect/Schedule";
import type * as Scopes from "effect/Scope";

/** @internal */
export type Context = Contexts.Context<never>;
/**
 * The Effect key that `Bean.key` returns.
 *
 * @internal
 */
export type Key<Id, Value> = Contexts.Key<Id, Value>;
/**
 * The key of an input that a server declares, such as `CurrentRequest`.
 *
 * @internal
 */
export type Service<Id, Value> = Contexts.Service<Id, Value>;
/** @internal */
export type DurationInput = Durations.Input;
/** @internal */
export type Effect<A, E, R> = Effects.Effect<A, E, R>;
/** @internal */
export type ErrorOf<T> = Effects.Error<T>;
/** @internal */
export type Exit = Exits.Exit<unknown, unknown>;
/**
 * The Effect layer that `App.layer` returns.
 *
 * @internal
 */
export type Layer<Out, E, In = never> = Layers.Layer<Out, E, In>;
/** @internal */
export type Logger = Loggers.Logger<unknown, unknown>;
/** @internal */
export type Schedule = Schedules.Schedule<unknown, never, unknown>;
/** @internal */
export type Scope = Scopes.Scope;
