// Apps and beans as Effect layers.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import * as Layer from "effect/Layer";
import type * as Scope from "effect/Scope";
import { type Definition, DEFINITIONS, definitionsOf } from "../bean/definition.ts";
import type { AppContainer } from "../container/model.ts";
import { quote } from "../errors/describe.ts";
import { Failures } from "../errors/failures.ts";
import type { AnyKey } from "../errors/validate.ts";
import { buildNested, hostOf, layerCause } from "../features/layers/nested.ts";
import { knowsHowLayersBuild } from "../features/layers/probes.ts";
import { interruptOnClose } from "../features/layers/program.ts";
import { explainIfMissing } from "../features/layers/scoped_key.ts";
import { effectName, unsupported } from "../kernel/runtime.ts";
import type { AppOptions } from "../types/app.ts";
import { START } from "./handle.ts";
import { bootInto, prepareInEffect } from "./layer_app.ts";
import { Builder, scopedLayer } from "./layer_scope.ts";

type Services = Context.Context<unknown>;

const REPLACED =
  "it was replaced, but a layer's services cannot change, so the program still has the released value. " +
  "Get the bean from ctx.app when it is used, or close the layer and build it again";

const UNKNOWN_BUILD = "builds layers in an unknown way, so a program could run on with released beans";

const refuseLayer = (): Effect.Effect<never> =>
  Effect.die(unsupported("build a layer", UNKNOWN_BUILD, effectName()));

const isProvided = ({ kind, needs }: Definition): boolean =>
  kind === "group" ? needs.length > 0 : kind !== "part";

/** The singletons of the app, without the services that it only took from `outer`. */
function ownServices(app: AppContainer, outer: Context.Context<never>): Services {
  const services = new Map<string, unknown>();
  for (const [name, slot] of app.slots) {
    const instance = app.live(slot);
    const isOwn = slot.history ? isProvided(slot.definition) : outer.mapUnsafe.get(name) !== instance?.value;
    if (!isOwn || !instance?.isPublished || instance.state === "absent") continue;
    services.set(name, instance.value);
    instance.when(() => instance.state === "released", () => app.exit || app.env.warn(name, REPLACED));
  }
  return Context.makeUnsafe(services);
}

/** The app behind the services that a layer gave. A memoized layer gives the same services to each of its users. */
const appOfServices = new WeakMap<Services, AppContainer>();

/** Boots an app that closes with `scope`, and gives its singletons as services. */
const bootServices = Effect.fnUntraced(function* (scope: Scope.Scope, beans: unknown, options?: AppOptions) {
  const prepared = yield* prepareInEffect(beans, options);
  yield* bootInto(scope, prepared);
  const services = ownServices(prepared.app, yield* Effect.context<never>());
  appOfServices.set(services, prepared.app);
  return services;
});

/** A memoized layer. If `build` boots an app which later closes by itself, the layer's users are interrupted. */
function interruptingLayer<E>(
  build: (scope: Scope.Scope) => Effect.Effect<Services, E>,
): Layer.Layer<unknown, E> {
  const layer: Layer.Layer<unknown, E> = Layer.fromBuild((memoMap, scope) => {
    if (!knowsHowLayersBuild()) return refuseLayer();
    // `Layer.mergeAll` calls this function in the program's fiber, but runs its result in a short-lived fiber.
    const program = Fiber.getCurrent();
    return Effect.tap(memoMap.getOrElseMemoize(layer, scope, (_, scope) => build(scope)), (services) => {
      const app = appOfServices.get(services);
      return app && program ? interruptOnClose(app, program, scope) : Effect.void;
    });
  });
  return layer;
}

export function appLayer(beans: unknown, options?: AppOptions): Layer.Layer<unknown, Error> {
  return interruptingLayer((scope) =>
    Effect.mapError(
      bootServices(scope, beans, options),
      (error) => error instanceof Failures ? error.toError(START) : error,
    )
  );
}

/** Inside a layer of an app, the bean joins that app. Anywhere else, it is the only singleton of an app of its own. */
function beanLayer(beans: readonly Definition[]): Layer.Layer<unknown, unknown> {
  return interruptingLayer((scope) =>
    Effect.withFiber(({ context }) => {
      const [bean, ...companions] = beans;
      if (bean.kind === "input") return Effect.succeed(Context.empty() as Services);
      const host = hostOf(context);
      // A shared layer of several keys is the one bean that cannot be nested. It has no start or stop.
      if (host && companions.every(({ kind }) => kind === "input")) {
        return buildNested(host, beans, context, scope);
      }
      const alone = toBean([{ ...bean, lifetime: "singleton", joins: [] }, ...companions]);
      return Effect.catch(bootServices(scope, [alone]), (error) =>
        Effect.failCause(layerCause(error, `build ${quote(bean.name)}`)));
    })
  );
}

/** A scoped bean that is not inside a layer of an app gets a real scope, so that it can commit. */
function layerOf(beans: readonly Definition[]): Buildable {
  const [bean] = beans;
  const usual = beanLayer(beans) as unknown as Buildable;
  if (bean.lifetime !== "scoped" || bean.kind === "input" || bean.delegate) return usual;
  const scoped = scopedLayer(bean) as unknown as Buildable;
  return {
    build(memoMap, scope) {
      const builder = Fiber.getCurrent();
      return Effect.withFiber((fiber) =>
        hostOf(fiber.context)
          ? usual.build(memoMap, scope)
          : Effect.provideService(scoped.build(memoMap, scope), Builder, builder ?? fiber)
      );
    },
  };
}

/** The method with which Effect builds a layer. Effect's public types leave it out. */
interface Buildable {
  build(memoMap: Layer.MemoMap, scope: Scope.Scope): Effect.Effect<Services, unknown>;
}

const layers = new WeakMap<readonly Definition[], Buildable>();

/** The members that make a bean a layer. Most beans are never built as one, so the real layer is made on first use. */
const AS_LAYER: Buildable = {
  ...Object.getPrototypeOf(Layer.empty),
  build(memoMap, scope) {
    if (!knowsHowLayersBuild()) return refuseLayer();
    const beans = definitionsOf(this)!;
    if (!layers.has(beans)) layers.set(beans, layerOf(beans));
    return layers.get(beans)!.build(memoMap, scope);
  },
};

/** Definitions have no type parameters, so the result is `never`, which fits any type that the caller declares. */
export function toBean(beans: readonly Definition[], layer: object = Object.create(AS_LAYER)): never {
  (layer as { [DEFINITIONS]?: unknown })[DEFINITIONS] = beans;
  return layer as never;
}

/** Makes one object that is both the key and the layer. */
export function toKeyedBean(key: AnyKey, beans: readonly Definition[]): never {
  if (beans[0].lifetime === "scoped") explainIfMissing(key);
  return toBean(beans, Object.assign(key, AS_LAYER));
}
