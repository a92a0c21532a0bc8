import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import type { Bean as BeanType, BeanSpec, Needs, NoneMissing } from "../1_definitions/bean_types.ts";
import {
  aBean,
  type AnyKey,
  type AnyLayer,
  type Definition,
  definition,
  DEFINITIONS,
  definitionsOf,
  fromSpec,
  inputDefinition,
} from "../1_definitions/definition.ts";
import { quote } from "../1_definitions/describe.ts";
import type * as Fx from "../1_definitions/effect_types.ts";
import { aKey, check, checkFields, checkKey, listOf, refuse, rule } from "../1_definitions/fields.ts";
import { buildLayer } from "../3_engine/guests.ts";
import { leaseOn } from "../3_engine/shared.ts";
import { handleOf } from "./handle.ts";
import { beanLayer } from "./layers.ts";

/**
 * A part of an application. It is an Effect layer that provides `Provides`, can fail with `E` and requires
 * `Requires`.
 */
export type Bean<Provides, E = never, Requires = never> = BeanType<Provides, E, Requires>;

/** The result has whatever types its caller declares: this is the border with the untyped graph. */
export function toBean(beans: readonly Definition[], layer: AnyLayer = beanLayer(beans)): never {
  (layer as AnyLayer & { [DEFINITIONS]?: unknown })[DEFINITIONS] = beans;
  return layer as never;
}

let anonymousLayers = 0;

function fromLayer(layer: AnyLayer, keys: { provides: readonly AnyKey[]; needs?: readonly AnyKey[] }): never {
  const action = "define a bean from a layer";
  check(action, "the first argument", layer, rule("a layer", Layer.isLayer));
  checkFields(action, keys, { provides: listOf(aKey), needs: listOf(aKey) }, ["provides"]);
  const provides = [...new Map(keys.provides.map((key) => [key.key, key])).values()];
  const needs = [...keys.needs ?? []];
  const pick = (services: unknown, key: AnyKey): unknown =>
    Context.getOrElse(
      services as Context.Context<never>,
      key,
      () => refuse(`build ${quote(key.key)}`, `its layer does not provide it. Correct "provides"`),
    );
  const itself = Layer.suspend(() => layer);
  if (provides.length === 1) {
    const [key] = provides;
    return toBean([
      definition(key.key, {
        key,
        needs,
        acquire: (_, ctx) => Effect.map(buildLayer(layer, ctx), (all) => pick(all, key)),
      }),
    ], itself);
  }
  // The layer is one bean and each key another, so that each can be needed, processed and overridden alone.
  const Whole = Context.Service<unknown>(
    provides.map(({ key }) => key).join(" + ") || `layer ${++anonymousLayers}`,
  );
  const whole = definition(Whole.key, {
    kind: "part",
    needs,
    lazy: provides.length > 0,
    acquire: (_, ctx) => buildLayer(layer, ctx),
  });
  const each = provides.map((key) =>
    definition(key.key, {
      key,
      needs: [Whole],
      aliases: ["all"],
      acquire: ({ all }) => Effect.succeed(pick(all, key)),
    })
  );
  return toBean([...each, whole], itself);
}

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
  fromLayer: fromLayer as never,
  shared(bean) {
    check("share a bean", "the argument", bean, aBean);
    const beans = definitionsOf(bean)!;
    const { name, lifetime } = beans[0];
    if (lifetime !== "singleton") {
      refuse(`share ${quote(name)}`, `its "lifetime" is ${lifetime}, and must be singleton`);
    }
    return toBean(beans.map((each) => leaseOn(each, handleOf)));
  },
};
