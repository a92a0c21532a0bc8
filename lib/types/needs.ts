// The types of keys, and of the ways in which a bean can depend on a key.

import type * as Fx from "./effect.ts";

/** The type that identifies a key from `Bean.define` or `Bean.key` among the requirements of a bean. */
export interface Named<out Name extends string, in out Value> {
  /** The bean's name. */
  readonly name: Name;
  /** The type of the bean's value. This field does not exist at run time. */
  readonly value: Value;
}

/**
 * A key whose value is an array of the beans that name the group in `joins`. A group need not be in the app's list,
 * and its array is empty if no bean joins it.
 */
export type Group<T> = Fx.Key<never, readonly T[]> & Joinable<T>;

/**
 * A group that accepts members of type `T`.
 *
 * @internal
 */
export interface Joinable<in T> {
  readonly "~beanpole/group": (member: T) => void;
}

/**
 * The result of `Bean.optional` or `Bean.provider`.
 *
 * @internal
 */
export interface Wanted<out Id, out Value> {
  readonly kind: "optional" | "provider";
  readonly Identifier: Id;
  readonly Service: Value;
}

/**
 * A bean's dependencies. Each property's name is the name that the hooks use in `deps`.
 *
 * @internal
 */
export type Needs = { readonly [name: string]: Fx.Key<unknown, unknown> | Wanted<unknown, unknown> };

/**
 * The values of the dependencies `N`, which every hook gets as `deps`.
 *
 * @internal
 */
export type Deps<N extends Needs> = { readonly [Name in keyof N]: N[Name]["Service"] };

/**
 * The keys that an app must provide for the dependencies `N`.
 *
 * @internal
 */
export type RequiredBy<N extends Needs> = N[keyof N]["Identifier"];

/**
 * The keys of `N` that a hook's Effect may use as services. Optional needs and providers are not services.
 *
 * @internal
 */
export type ServicesOf<N extends Needs> = Exclude<N[keyof N], Wanted<unknown, unknown>>["Identifier"];

/**
 * A key that is among `Keys`. No real key matches `Unlisted`, which exists only to improve the error message. The
 * compiler compares a wrong argument with the most similar member of a union, and without `Unlisted` that member
 * would be the key of an unrelated bean.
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
