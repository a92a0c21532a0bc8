// Apps and beans as Effect layers.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import * as Layer from "effect/Layer";
import * as Scope from "effect/Scope";
import { type Definition, DEFINITIONS, definitionsOf } from "../bean/definition.ts";
import type { AppContainer } from "../container/model.ts";
import { quote } from "../errors/describe.ts";
import { CloseError, WiringError } from "../errors/errors.ts";
import { type BuildError, Failures } from "../errors/failures.ts";
import type { AnyKey } from "../errors/validate.ts";
import { buildNested, hostOf, layerCause } from "../features/layers/nested.ts";
import { bridge } from "../kernel/async.ts";
import { closeApp } from "../lifecycle/close.ts";
import type { AppOptions } from "../types/app.ts";
import { prepare, type Prepared, START } from "./handle.ts";

type Services = Context.Context<unknown>;

const isProvided = ({ kind, needs }: Definition): boolean =>
  kind === "group" ? needs.length > 0 : kind !== "part";

/** The singletons that the app adds to `outer`. */
function ownServices(app: AppContainer, outer: Context.Context<never>): Services {
  const services = new Map<string, unknown>();
  for (const [name, slot] of app.slots) {
    const instance = app.live(slot);
    const isOwn = slot.history ? isProvided(slot.definition) : outer.mapUnsafe.get(name) !== instance?.value;
    if (isOwn && instance?.isPublished && instance.state !== "absent") services.set(name, instance.value);
  }
  return Context.makeUnsafe(services);
}

/** Boots an app that closes with `scope`. */
function bootInto(
  scope: Scope.Scope,
  beans: unknown,
  options?: AppOptions,
): Effect.Effect<Services, BuildError> {
  return Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      const context = yield* Effect.context<never>();
      let prepared: Prepared;
      try {
        prepared = prepare(beans, options, { context });
      } catch (error) {
        return yield* error instanceof WiringError ? Effect.fail(error) : Effect.die(error);
      }
      const { app, launch } = prepared;
      let reported = false;
      const checkClose = (): Effect.Effect<void> =>
        reported || app.failures.length === 0
          ? Effect.void
          : Effect.die(new CloseError("close the layer", app.failures));
      yield* Scope.addFinalizerExit(scope, (exit) =>
        Effect.flatMap(Fiber.join(closeApp(app, exit)), checkClose));
      yield* Effect.tapError(
        restore(bridge(launch, () =>
          closeApp(app))),
        () => Effect.sync(() => reported = true),
      );
      return ownServices(app, context);
    })
  );
}

export function appLayer(beans: unknown, options?: AppOptions): Layer.Layer<unknown, Error> {
  return Layer.fromBuildMemo((_, scope) =>
    Effect.mapError(
      bootInto(scope, beans, options),
      (error) => error instanceof Failures ? error.toError(START) : error,
    )
  );
}

/** Inside an app's layer the bean joins that app. Anywhere else it is an app of its own, with one instance. */
function beanLayer(beans: readonly Definition[]): Layer.Layer<unknown, unknown> {
  return Layer.fromBuildMemo((_, scope) =>
    Effect.withFiber(({ context }) => {
      const [bean, ...companions] = beans;
      if (bean.kind === "input") return Effect.succeed(Context.empty() as Services);
      const host = hostOf(context);
      // A shared layer of several keys is the one bean that cannot be nested. It has no start or stop.
      if (host && companions.every(({ kind }) => kind === "input")) {
        return buildNested(host, beans, context, scope);
      }
      const alone = toBean([{ ...bean, lifetime: "singleton", joins: [] }, ...companions]);
      return Effect.catch(bootInto(scope, [alone]), (error) =>
        Effect.failCause(layerCause(error, `build ${quote(bean.name)}`)));
    })
  );
}

/** The method by which Effect builds a layer, which its types leave out. */
interface Buildable {
  build(memoMap: Layer.MemoMap, scope: Scope.Scope): unknown;
}

const layers = new WeakMap<readonly Definition[], Buildable>();

/** What makes a bean a layer. Most are never built as one, so the real layer is made on first use. */
const AS_LAYER: Buildable = {
  ...Object.getPrototypeOf(Layer.empty),
  build(memoMap, scope) {
    const beans = definitionsOf(this)!;
    if (!layers.has(beans)) layers.set(beans, beanLayer(beans) as unknown as Buildable);
    return layers.get(beans)!.build(memoMap, scope);
  },
};

/** The result has whatever types its caller declares: this is the border with the untyped graph. */
export function toBean(beans: readonly Definition[], layer: object = Object.create(AS_LAYER)): never {
  (layer as { [DEFINITIONS]?: unknown })[DEFINITIONS] = beans;
  return layer as never;
}

/** One object that is both the key and the layer. */
export function toKeyedBean(key: AnyKey, beans: readonly Definition[]): never {
  return toBean(beans, Object.assign(key, AS_LAYER));
}
