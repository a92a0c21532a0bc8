// Apps and beans as Effect layers.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import * as Layer from "effect/Layer";
import * as Scope from "effect/Scope";
import { type Definition, DEFINITIONS, definitionsOf } from "../bean/definition.ts";
import type { Warning } from "../container/history.ts";
import type { AppContainer } from "../container/model.ts";
import { quote } from "../errors/describe.ts";
import { CloseError, WiringError } from "../errors/errors.ts";
import { type BuildError, Failures } from "../errors/failures.ts";
import type { AnyKey } from "../errors/validate.ts";
import { buildNested, hostOf, layerCause } from "../features/layers/nested.ts";
import { interruptOnClose, logOnClose } from "../features/layers/program.ts";
import { explainIfMissing } from "../features/layers/scoped_key.ts";
import { bridge } from "../kernel/async.ts";
import type { Outcome } from "../kernel/call.ts";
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

/** Prepares an app that uses the services of the running Effect, and writes its warnings to that Effect's logger. */
function prepareInEffect(beans: unknown, options?: AppOptions): Effect.Effect<Prepared, WiringError> {
  return Effect.withFiber(({ context }) => {
    let prepared: Prepared | undefined;
    const warning = ({ bean, message }: Warning): unknown =>
      Effect.runForkWith(prepared?.app.env.context ?? context)(
        Effect.logWarning(`${quote(bean)}: ${message}`),
      );
    try {
      prepared = prepare(beans, options, { context, monitor: { warning } });
      return Effect.succeed(prepared);
    } catch (error) {
      return error instanceof WiringError ? Effect.fail(error) : Effect.die(error);
    }
  });
}

/** Boots an app that closes with `scope`. A finalizer cannot have a typed error, so a failed close is a defect. */
function bootInto(scope: Scope.Scope, { app, launch }: Prepared): Effect.Effect<void, BuildError> {
  let bootFailed = false;
  let cancelLog: (() => void) | undefined;
  const close = Effect.fnUntraced(function* (exit: Outcome) {
    cancelLog?.();
    yield* Fiber.join(closeApp(app, exit));
    // The error of a failed boot already has the failures of its rollback.
    if (bootFailed) return;
    if (app.failures.length > 0) return yield* Effect.die(new CloseError("close the layer", app.failures));
    if (app.request.cause !== undefined) return yield* Effect.die(app.request.cause);
  });
  return Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      yield* Scope.addFinalizerExit(scope, close);
      const booting = restore(bridge(launch, () => closeApp(app)));
      yield* Effect.tapError(booting, () => Effect.sync(() => bootFailed = true));
      cancelLog = logOnClose(app);
    })
  );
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

/** Inside an app's layer the bean joins that app. Anywhere else it is an app of its own, with one instance. */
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
  if (beans[0].lifetime === "scoped") explainIfMissing(key);
  return toBean(beans, Object.assign(key, AS_LAYER));
}
