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
import { referenceTo } from "../features/shared/reference.ts";
import { transactionDefinition } from "../features/transaction/transaction.ts";
import type {
  Acquired,
  BeanLayer,
  BeanSpec,
  Done,
  HookContext,
  InferredSpec,
  KeyedBean,
  NoneMissing,
  PerOptions,
} from "../types/bean.ts";
import type * as Fx from "../types/effect.ts";
import type { Deps, Group, Joinable, Named, Needs, RequiredBy, ServicesOf, Wanted } from "../types/needs.ts";
import { toBean, toKeyedBean } from "./layers.ts";

/** Makes a function that is called as `f<T>()(name)`. Users often forget the first call, so that mistake is refused. */
function curried(kind: string, make: (name: string) => AnyKey): () => (name: string) => never {
  return (...early: unknown[]) => {
    if (early.length > 0) {
      refuse(`make a ${kind}`, `the name goes in a second call. Write Bean.${kind}<T>()("name")`);
    }
    return (name) => make(checkName(`make a ${kind}`, name)) as never;
  };
}

/** Makes a bean from `beans`. The bean is also a key if `model` is a key. */
const beanLike = (model: unknown, beans: readonly Definition[]): never =>
  Context.isKey(model) ? toKeyedBean(Context.Service(beans[0].name), beans) : toBean(beans);

/**
 * A part of an application. It is an Effect layer that provides `Provides`, can fail with `E` and requires
 * `Requires`.
 */
export interface Bean<in Provides, out E = never, out Requires = never>
  extends BeanLayer<Provides, E, Requires> {
  /** Tells a bean from a plain layer. Opaque. */
  readonly "~beanpole/definitions": unknown;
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
  /**
   * A bean that is its own key, for `needs`, `get` and wherever else Effect takes a key or a layer. `spec` has the
   * fields of {@linkcode BeanSpec}. The type parameters are all inferred. The value's type comes from `acquire`, so
   * write that before the other hooks.
   *
   * @example
   * ```ts
   * import { App, Bean } from "@beanpole/core";
   *
   * const dir = Bean.define("dir", {
   *   acquire: () => Deno.makeTempDir(),
   *   release: (path) => Deno.remove(path, { recursive: true }),
   * });
   * const log = Bean.define("log", { needs: { dir }, acquire: ({ dir }) => Deno.create(`${dir}/log`) });
   * await using app = await App.start([log, dir]);
   * ```
   */
  define<
    const Name extends string,
    // The compiler checks a hook such as `init: migrate` before it has inferred `Result`, and any hook accepts
    // `never`.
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
  /**
   * A scoped bean for a transaction that a driver offers as a callback. Its value is what `run` passes to `work`.
   * `work` resolves when the scope commits and rejects when it does not, and from then on the value refuses every call.
   *
   * @example
   * ```ts
   * import { DatabaseSync } from "node:sqlite";
   * import { App, Bean } from "@beanpole/core";
   *
   * const db = Bean.define("db", { acquire: () => new DatabaseSync(":memory:") });
   * const tx = Bean.transaction("tx", {
   *   needs: { db },
   *   async run({ db }, work) {
   *     db.exec("BEGIN");
   *     try {
   *       const done = await work(db);
   *       db.exec("COMMIT");
   *       return done;
   *     } finally {
   *       if (db.isTransaction) db.exec("ROLLBACK");
   *     }
   *   },
   * });
   * await using app = await App.start([db, tx]);
   * await app.withScope(async (scope) => (await scope.resolve(tx)).exec("CREATE TABLE notes (text)"));
   * ```
   */
  transaction<const Name extends string, Value, N extends Needs = Record<never, never>>(
    name: Name,
    spec: {
      readonly needs?: N;
      readonly run: (
        deps: Deps<N>,
        work: <T>(value: T) => Promise<Done<T>>,
        ctx: HookContext<ServicesOf<N>>,
      ) => PromiseLike<Done<Value>>;
      /** The time that `run` has to call `work`, such as the wait for a connection. None by default. */
      readonly startTimeout?: Fx.DurationInput;
      /** The time for the commit, and for the rollback. The app's `releaseTimeout` by default. */
      readonly releaseTimeout?: Fx.DurationInput;
    },
  ): KeyedBean<Name, Value, never, RequiredBy<N>>;
  /**
   * One instance of `bean` for each value of the scoped bean or input `key`, such as a pool for each tenant. Other
   * beans see a scoped bean, and scopes with the same key share its value. `bean` may need `key` and singletons.
   */
  per<KeyId, Name extends string, Value, E, Requires>(
    key: Fx.Key<KeyId, unknown>,
    bean: KeyedBean<Name, Value, E, Requires>,
    options?: PerOptions,
  ): KeyedBean<Name, Value, E, Requires | KeyId>;
  /** The same, for a bean that is not its own key. */
  per<KeyId, Id, E, Requires>(
    key: Fx.Key<KeyId, unknown>,
    bean: Bean<Id, E, Requires>,
    options?: PerOptions,
  ): Bean<Id, E, Requires | KeyId>;
  /** A key, for an input or for an interface with several implementations: `Bean.key<T>()("name")`. */
  key<T>(): <const Name extends string>(name: Name) => Fx.Key<Named<Name, T>, T>;
  /** A key for all the beans that have it in `joins`, in the order of the list: `Bean.group<T>()("name")`. */
  group<T>(): (name: string) => Group<T>;
  /** For `needs`: the value, or `undefined` if the app has no such bean or it is absent. */
  optional<Id, Value>(key: Fx.Key<Id, Value>): Wanted<never, Value | undefined>;
  /**
   * For `needs`: a function that gives the value when it is called: a scoped bean from the current scope, a lazy
   * bean on first use, or a new transient. If the build fails, the function rejects with what the hook threw.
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
  transaction(name, spec) {
    const key = Context.Service(checkName("define a transaction", name));
    return toKeyedBean(key, [transactionDefinition(key, spec)]);
  },
  per(key: unknown, bean: unknown, options?: object) {
    const action = "make an instance for each key";
    check(action, "the bean", bean, aBean);
    return beanLike(bean, [perDefinition(checkKey(action, key), definitionsOf(bean)!, options)]);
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
    return beanLike(bean, beans.map(referenceTo));
  },
};
