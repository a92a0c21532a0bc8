import * as Layer from "effect/Layer";
import { aBean, definition, definitionsOf, inputDefinition } from "../bean/definition.ts";
import { fromSpec } from "../bean/spec.ts";
import { quote } from "../errors/describe.ts";
import { check, checkKey, refuse } from "../errors/validate.ts";
import { layerDefinitions } from "../features/layers/definitions.ts";
import { leaseOn } from "../features/shared.ts";
import type { Bean as BeanType } from "../types/bean.ts";
import type { BeanSpec, Needs, NoneMissing } from "../types/bean.ts";
import type * as Fx from "../types/effect.ts";
import { toBean } from "./layers.ts";

/**
 * A part of an application. It is an Effect layer that provides `Provides`, can fail with `E` and requires
 * `Requires`.
 */
export type Bean<Provides, E = never, Requires = never> = BeanType<Provides, E, Requires>;

/**
 * The ways to define a bean. Wrong input is refused at once, with a `TypeError` that names the bean and the field.
 *
 * @example
 * ```ts
 * import { DatabaseSync } from "node:sqlite";
 * import * as Context from "effect/Context";
 * import { App, Bean } from "@beanpole/core";
 *
 * class Path extends Context.Service<Path, string>()("Path") {}
 * class Db extends Context.Service<Db, DatabaseSync>()("Db") {}
 *
 * const db = Bean.make(Db, {
 *   needs: { path: Path },
 *   acquire: ({ path }) => new DatabaseSync(path),
 *   init: (db) => db.exec("CREATE TABLE notes (text)"),
 * });
 * await using app = await App.start([db, Bean.value(Path, ":memory:")]);
 * ```
 */
export const Bean: {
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
    spec: BeanSpec<NoInfer<Self>, N, E, Init, Start, Stop, Release>,
  ): Bean<Id, E | Fx.ErrorOf<Init | Start | Stop | Release>, N[keyof N]["Identifier"]>;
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
  shared<Id, E, Requires>(bean: Bean<Id, E, Requires>): Bean<Id, E, Requires>;
} = {
  make: (key, spec) => toBean([fromSpec(key, spec)]),
  value: (key, value) =>
    toBean([definition(checkKey("define a value", key).key, { key, kind: "value", value })]),
  input: (key) => toBean([inputDefinition(checkKey("define an input", key).key, key)]),
  fromLayer: (layer, keys) => toBean(layerDefinitions(layer, keys), Layer.suspend(() => layer)),
  shared(bean) {
    check("share a bean", "the argument", bean, aBean);
    const beans = definitionsOf(bean)!;
    const { name, lifetime } = beans[0];
    if (lifetime !== "singleton") {
      refuse(`share ${quote(name)}`, `its "lifetime" is ${lifetime}, and must be singleton`);
    }
    return toBean(beans.map(leaseOn));
  },
};
