import * as Context from "effect/Context";
import * as Layer from "effect/Layer";
import { definition, definitionsOf, inputDefinition } from "../bean/definition.ts";
import { aBean } from "../bean/list.ts";
import { groupKey, ownName, WrappedKey } from "../bean/needs.ts";
import { checkName, fromSpec } from "../bean/spec.ts";
import { quote } from "../errors/describe.ts";
import { type AnyKey, check, checkKey, refuse } from "../errors/validate.ts";
import { layerDefinitions } from "../features/layers/definitions.ts";
import { leaseOn } from "../features/shared.ts";
import type { Acquired, BeanSpec, InferredSpec, KeyedBean, NoneMissing } from "../types/bean.ts";
import type { Bean as BeanType } from "../types/bean.ts";
import type * as Fx from "../types/effect.ts";
import type { Group, Joinable, Named, Needs, RequiredBy, Wanted } from "../types/needs.ts";
import { toBean, toKeyedBean } from "./layers.ts";

/**
 * A part of an application. It is an Effect layer that provides `Provides`, can fail with `E` and requires
 * `Requires`.
 */
export type Bean<Provides, E = never, Requires = never> = BeanType<Provides, E, Requires>;

/** The first call is only there to take the type, which is easily forgotten. */
function curried(kind: string, make: (name: string) => AnyKey): () => (name: string) => never {
  return (...early: unknown[]) => {
    if (early.length > 0) {
      refuse(`make a ${kind}`, `the name goes in a second call. Write Bean.${kind}<T>()("name")`);
    }
    return (name) => make(checkName(`make a ${kind}`, name)) as never;
  };
}

/**
 * The ways to define a bean. Wrong input is refused at once, with a `TypeError` that names the bean and the field.
 *
 * @example
 * ```ts
 * import { DatabaseSync } from "node:sqlite";
 * import { App, Bean } from "@beanpole/core";
 *
 * const path = Bean.define("path", { acquire: () => ":memory:" });
 * const db = Bean.define("db", {
 *   needs: { path },
 *   acquire: ({ path }) => new DatabaseSync(path),
 *   init: (db) => db.exec("CREATE TABLE notes (text)"),
 * });
 * await using app = await App.start([db, path]);
 * ```
 */
export const Bean: {
  /** A bean that is its own key. Its value's type is inferred from `acquire`. */
  define<
    const Name extends string,
    // The compiler looks at a hook such as `init: migrate` before it has this, and any hook accepts `never`.
    Result = never,
    N extends Needs = Record<never, never>,
    Joined extends Joinable<never> = never,
    Init = void,
    Start = void,
    Stop = void,
    Release = void,
  >(
    name: Name,
    spec: InferredSpec<Result, N, Joined, Init, Start, Stop, Release>,
  ): KeyedBean<
    Name,
    [Result] extends [never] ? undefined : Acquired<Result>,
    Fx.ErrorOf<Result | Init | Start | Stop | Release>,
    RequiredBy<N>
  >;
  /** A key, for an input or for an interface with several implementations: `Bean.key<T>()("name")`. */
  key<T>(): <const Name extends string>(name: Name) => Fx.Key<Named<Name, T>, T>;
  /** A key for all the beans that have it in `joins`, in the order of the list: `Bean.group<T>()("name")`. */
  group<T>(): (name: string) => Group<T>;
  /** For `needs`: the value, or `undefined` if the app has no such bean or it is absent. */
  optional<Id, Value>(key: Fx.Key<Id, Value>): Wanted<never, Value | undefined>;
  /**
   * For `needs`: a function that gives the value when it is called. That is a scoped bean from the current scope, a
   * lazy one on first use, or a new transient. If the build fails, it rejects with what the hook threw.
   */
  provider<Id, Value>(key: Fx.Key<Id, Value>): Wanted<Id, () => Promise<Value>>;
  /** The general form: a key, and the hooks of the value's life. */
  make<
    Id,
    Self,
    N extends Needs = Record<never, never>,
    E = never,
    Init = void,
    Start = void,
    Stop = void,
    Release = void,
  >(
    key: Fx.Key<Id, Self>,
    spec: BeanSpec<NoInfer<Self>, N, E, Init, Start, Stop, Release, NoInfer<Id>>,
  ): Bean<Id, E | Fx.ErrorOf<Init | Start | Stop | Release>, RequiredBy<N>>;
  /** A value that its caller owns. It is never released. */
  value<Id, Self>(key: Fx.Key<Id, Self>, value: NoInfer<Self>): Bean<Id>;
  /** A scoped value that whoever opens a scope supplies, as a `Bean.value`. */
  input<Id, Self>(key: Fx.Key<Id, Self>): Bean<Id>;
  /** Any Effect layer, with the keys that it provides and needs. The compiler checks both lists. */
  fromLayer<
    Out,
    E,
    In,
    const Provides extends readonly Fx.Key<NoInfer<Out>, unknown>[],
    const Needed extends readonly Fx.Key<unknown, unknown>[] = [],
  >(
    layer: Fx.Layer<Out, E, In>,
    keys:
      & { readonly provides: Provides; readonly needs?: Needed }
      & NoInfer<NoneMissing<Exclude<In, Needed[number]["Identifier"]>>>,
  ): Bean<Provides[number]["Identifier"], E, Needed[number]["Identifier"]>;
  /**
   * One instance for the whole process, released when the last app that uses it closes. It may need only other
   * shared beans. A failed build is not remembered.
   */
  shared<Name extends string, Value, E, Requires>(
    bean: KeyedBean<Name, Value, E, Requires>,
  ): KeyedBean<Name, Value, E, Requires>;
  /** The same, for a bean that is not its own key. */
  shared<Id, E, Requires>(bean: Bean<Id, E, Requires>): Bean<Id, E, Requires>;
} = {
  define(name, spec) {
    const key = Context.Service(checkName("define a bean", name));
    return toKeyedBean(key, [fromSpec(key, spec, [])]);
  },
  key: curried("key", (name) => Context.Service(name)),
  group: curried("group", groupKey),
  optional: (key) => new WrappedKey("optional", checkKey("make a need optional", key)) as never,
  provider: (key) => new WrappedKey("provider", checkKey("make a provider", key)) as never,
  make: (key, spec) => toBean([fromSpec(key, spec)]),
  value: (key, value) => toBean([definition(ownName("define a value", key), { key, kind: "value", value })]),
  input: (key) => toBean([inputDefinition(ownName("define an input", key), key)]),
  fromLayer: (layer, keys) => toBean(layerDefinitions(layer, keys), Layer.suspend(() => layer)),
  shared(bean: unknown) {
    check("share a bean", "the argument", bean, aBean);
    const beans = definitionsOf(bean)!;
    const { name, lifetime } = beans[0];
    if (lifetime !== "singleton") {
      refuse(`share ${quote(name)}`, `its "lifetime" is ${lifetime}, and must be singleton`);
    }
    const leases = beans.map(leaseOn);
    return Context.isKey(bean) ? toKeyedBean(Context.Service(name), leases) : toBean(leases);
  },
};
