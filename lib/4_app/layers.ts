// Apps and beans as Effect layers.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import * as Layer from "effect/Layer";
import * as Scope from "effect/Scope";
import type { AppOptions } from "../1_definitions/app_types.ts";
import { type Definition, DEFINITIONS } from "../1_definitions/definition.ts";
import { quote } from "../1_definitions/describe.ts";
import { CloseError, WiringError } from "../1_definitions/errors.ts";
import { closeApp } from "../3_engine/close.ts";
import { Setback, type Trouble } from "../3_engine/failures.ts";
import { bridge } from "../3_engine/fibers.ts";
import { hostOf, layerCause, lodge } from "../3_engine/guests.ts";
import { prepare, START } from "./handle.ts";

type Services = Context.Context<unknown>;

/** Boots an app that closes with `scope`, and returns its own singletons. */
function bootInto(
  scope: Scope.Scope,
  beans: unknown,
  options?: AppOptions,
): Effect.Effect<Services, Trouble> {
  return Effect.uninterruptibleMask((restore) =>
    Effect.withFiber(({ context }) => {
      let prepared: ReturnType<typeof prepare>;
      try {
        prepared = prepare(beans, options, { context });
      } catch (error) {
        return error instanceof WiringError ? Effect.fail(error) : Effect.die(error);
      }
      const { app, launch } = prepared;
      let reported = false;
      const finalizer = Scope.addFinalizerExit(scope, (exit) =>
        Effect.flatMap(Fiber.join(closeApp(app, exit)), () =>
          reported || app.failures.length === 0
            ? Effect.void
            : Effect.die(new CloseError("close the layer", app.failures))));
      const booted = Effect.tapError(
        restore(bridge(launch, () =>
          closeApp(app))),
        () =>
          Effect.sync(() => reported = true),
      );
      return Effect.map(Effect.andThen(finalizer, booted), () => {
        const services = new Map<string, unknown>();
        for (const [name, slot] of app.slots) {
          const instance = app.live.get(slot);
          const own = slot.history
            ? slot.definition.kind !== "part"
            : context.mapUnsafe.get(name) !== instance?.value;
          if (own && instance?.exposed) {
            services.set(name, instance.value);
          }
        }
        return Context.makeUnsafe<unknown>(services);
      });
    })
  );
}

export function appLayer(beans: unknown, options?: AppOptions): Layer.Layer<unknown, Error> {
  return Layer.fromBuildMemo((_, scope) =>
    Effect.mapError(
      bootInto(scope, beans, options),
      (trouble) => trouble instanceof Setback ? trouble.toError(START) : trouble,
    )
  );
}

/** Inside an app's layer the bean joins that app. Anywhere else it is an app of its own, with one instance. */
export function beanLayer(beans: readonly Definition[]): Layer.Layer<unknown, unknown> {
  return Layer.fromBuildMemo((_, scope) =>
    Effect.withFiber(({ context }) => {
      const [bean, ...companions] = beans;
      if (bean.kind === "input") return Effect.succeed(Context.empty() as Services);
      const host = hostOf(context);
      // A layer of several keys that is shared is the one bean that cannot be a guest. It has no start or stop.
      if (host && companions.every(({ kind }) => kind === "input")) return lodge(host, beans, context, scope);
      const alone = Object.assign(Object.create(Layer.empty), {
        [DEFINITIONS]: [{ ...bean, lifetime: "singleton" }, ...companions],
      });
      return Effect.catch(bootInto(scope, [alone]), (trouble) =>
        Effect.failCause(layerCause(trouble, `build ${quote(bean.name)}`)));
    })
  );
}
