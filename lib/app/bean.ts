import * as Context from "effect/Context";
import * as Layer from "effect/Layer";
import { type Definition, definition, definitionsOf, inputDefinition } from "../bean/definition.ts";
import { aBean } from "../bean/list.ts";
import { groupKey, ownName, WrappedKey } from "../bean/needs.ts";
import { checkName, fromSpec } from "../bean/spec.ts";
import { quote } from "../errors/describe.ts";
import { type AnyKey, check, checkKey, refuse } from "../errors/validate.ts";
import { layerDefinitions } from "../features/layers/definitions.ts";
import { perDefinition } from "../features/per/definition.ts";
import { leaseOn } from "../features/shared/lease.ts";
import { transactionDefinition } from "../features/transaction/transaction.ts";
import { Bean } from "../types/bean.ts";
import { toBean, toKeyedBean } from "./layers.ts";

export { Bean } from "../types/bean.ts";

/** The first call is only there to take the type, which is easily forgotten. */
function curried(kind: string, make: (name: string) => AnyKey): () => (name: string) => never {
  return (...early: unknown[]) => {
    if (early.length > 0) {
      refuse(`make a ${kind}`, `the name goes in a second call. Write Bean.${kind}<T>()("name")`);
    }
    return (name) => make(checkName(`make a ${kind}`, name)) as never;
  };
}

/** A bean that is its own key if `model` is. */
const like = (model: unknown, beans: readonly Definition[]): never =>
  Context.isKey(model) ? toKeyedBean(Context.Service(beans[0].name), beans) : toBean(beans);

const constructors: typeof Bean = {
  define(name, spec) {
    const key = Context.Service(checkName("define a bean", name));
    return toKeyedBean(key, [fromSpec(key, spec, [])]);
  },
  transaction(name, spec) {
    const key = Context.Service(checkName("define a transaction", name));
    return toKeyedBean(key, [transactionDefinition(key, spec)]);
  },
  per(key: unknown, bean: unknown, options?: object) {
    const action = "make an instance for each key";
    check(action, "the bean", bean, aBean);
    return like(bean, [perDefinition(checkKey(action, key), definitionsOf(bean)!, options)]);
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
    return like(bean, beans.map(leaseOn));
  },
};

Object.assign(Bean, constructors);
