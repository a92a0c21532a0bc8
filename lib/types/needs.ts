// The types of keys, and of the ways to need one.

import type * as Fx from "./effect.ts";

/** What a key from `Bean.define` or `Bean.key` stands for in a list of requirements. */
export interface Named<out Name extends string, in out Value> {
  /** The bean's name. */
  readonly name: Name;
  /** Only the compiler sees this. */
  readonly value: Value;
}

/** A key whose value is the list of the beans that have it in `joins`. Every app has it, empty if need be. */
export type Group<T> = Fx.Key<never, readonly T[]> & Joinable<T>;

/**
 * A group that a `T` may join.
 *
 * @internal
 */
export interface Joinable<in T> {
  readonly "~beanpole/group": (member: T) => void;
}

/**
 * What `Bean.optional` and `Bean.provider` give.
 *
 * @internal
 */
export interface Wanted<out Id, out Value> {
  readonly kind: "optional" | "provider";
  readonly Identifier: Id;
  readonly Service: Value;
}

/**
 * A bean's dependencies, each under the name by which its hooks know it.
 *
 * @internal
 */
export type Needs = { readonly [name: string]: Fx.Key<unknown, unknown> | Wanted<unknown, unknown> };

/**
 * The values of `N`, which every hook gets as `deps`.
 *
 * @internal
 */
export type Deps<N extends Needs> = { readonly [Name in keyof N]: N[Name]["Service"] };

/**
 * The keys that an app must have for `N`.
 *
 * @internal
 */
export type RequiredBy<N extends Needs> = N[keyof N]["Identifier"];

/**
 * The keys of `N` that an Effect hook has as services.
 *
 * @internal
 */
export type ServicesOf<N extends Needs> = Exclude<N[keyof N], Wanted<unknown, unknown>>["Identifier"];

/**
 * A key that is among `Keys`. No value is an `Unlisted`. It is there because the compiler explains a wrong
 * argument by the member of a union that it is most like, which would otherwise be some unrelated bean's key.
 *
 * @internal
 */
export type Listed<Keys, Value> = ListedKey<Keys, Value> | Unlisted<Keys, Value>;

/** @internal */
export interface ListedKey<out Keys, out Value> extends Fx.Key<Keys, Value> {}

/** @internal */
export interface Unlisted<out _Keys, out Value> extends Fx.Key<unknown, Value> {
  readonly "is in the app's list": never;
}
