// Scoped beans as layers. All the scoped beans that one `Effect.provide` builds are in one scope.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import type * as Fiber from "effect/Fiber";
import * as Layer from "effect/Layer";
import * as Scope from "effect/Scope";
import type { Definition } from "../bean/definition.ts";
import { isGroup } from "../bean/needs.ts";
import { currentScope, innermostScope } from "../container/ambient.ts";
import { beginAttempt } from "../container/attempt.ts";
import { InstanceMachine } from "../container/instance.ts";
import type { AppContainer, Attempt, Instance, ScopeContainer, Slot } from "../container/model.ts";
import { expose, makeSlot, serviceInstance } from "../container/slot.ts";
import { quote } from "../errors/describe.ts";
import { ClosedError } from "../errors/errors.ts";
import { closedFor, Failures } from "../errors/failures.ts";
import { layerCause } from "../features/layers/nested.ts";
import { recognisesCaches, watchForCache } from "../features/layers/probes.ts";
import { BuiltServices, meetNeeds, missingNeed, outputOf } from "../features/layers/services.ts";
import { awaited, bridge, type Continuation, spawn } from "../kernel/async.ts";
import type { AnyExit } from "../kernel/call.ts";
import { effectName, unsupported } from "../kernel/runtime.ts";
import { construct } from "../steps/construct.ts";
import { release } from "../steps/destroy.ts";
import { bootInto, prepareInEffect } from "./layer_app.ts";
import { plainHandle } from "./scope.ts";
import { UnitOfWork } from "./unit_of_work.ts";

type Services = Context.Context<unknown>;

/** The fiber that asked for a layer to be built. `Layer.mergeAll` then runs the build in a short-lived fiber. */
export const Builder: Context.Service<"Builder", Fiber.Fiber<unknown, unknown>> = Context.Service(
  "beanpole/Builder",
);

const CACHED =
  "Cannot commit: the layer is kept by a cache such as LayerMap, which closes it in the same way " +
  "whether the work has failed or not. Keep only singletons there, and give the scoped bean to Effect.provide";

const UNKNOWN_CACHE = "closes the layers of a LayerMap in an unknown way, so failed work could commit";

/**
 * The scope of some layers, in an app that has no beans of its own. Effect closes the layers one by one. The first
 * layer to close commits the whole scope, each layer then releases its own bean, and the last one ends the scope.
 */
class LayerScope {
  readonly #work: UnitOfWork;
  readonly #container: ScopeContainer;
  readonly #built = new BuiltServices();
  /** What the beans see in `ctx.exit` once the work has succeeded. It is fixed before the first release. */
  #exit: AnyExit | undefined;

  constructor(app: AppContainer) {
    this.#work = new UnitOfWork(app, plainHandle);
    this.#container = this.#work.enter(() => currentScope(app)!);
  }

  /** Builds `bean` with its needs from `context`. It is released when `scope` closes. */
  build(
    bean: Definition,
    context: Context.Context<never>,
    scope: Scope.Scope,
    builder: Fiber.Fiber<unknown, unknown>,
  ): Effect.Effect<Services, unknown> {
    const container = this.#container;
    const { app } = container;
    const isCached = watchForCache(builder, context);
    let attempt!: Attempt;
    let instance!: Instance;
    const built = bridge(() => {
      attempt = beginAttempt(container, "demand");
      instance = new InstanceMachine(
        makeSlot(app, bean, 0),
        container,
        attempt,
        undefined,
        context,
      );
      meetNeeds(instance, context, this.#built);
      container.instances.add(instance);
      attempt.include([instance]);
      return spawn(Effect.andThen(
        Scope.addFinalizerExit(scope, (exit) => this.#close(instance, exit, isCached())),
        this.#run((done) => this.#construct(instance, attempt, done)),
      ));
    }, () => attempt.refuse(closedFor("go on building")));
    return Effect.flatMap(built, () => {
      if (attempt.cancelled) return Effect.failCause(layerCause(attempt.error, `build ${quote(bean.name)}`));
      this.#built.add(instance);
      // The bean's `ctx.app` can get the bean itself and what it needs.
      for (const { name, value, state } of [...instance.needs, instance]) {
        if (state !== "absent" && !app.lookup(name)) expose(app, serviceInstance(app, name, value));
      }
      return Effect.succeed(outputOf(instance));
    });
  }

  /** Ends the scope. A finalizer cannot have a typed error, so a failed commit or release is a defect. */
  end(exit: AnyExit, context: Context.Context<never>): Effect.Effect<void> {
    return Effect.flatMap(this.#run((done) => this.#work.end(exit, done)), () => {
      const error = Exit.hasInterrupts(exit) ? undefined : this.#work.errorOfEnd(exit);
      return error ? Effect.die(error) : Effect.sync(() => this.#work.reportUnheard(context));
    });
  }

  #run(step: (done: Continuation) => void): Effect.Effect<void> {
    return awaited((done) => this.#work.enter(() => step(done)));
  }

  /** A bean that fails is released at once, so that the failures of its rollback are part of the same error. */
  #construct(instance: Instance, attempt: Attempt, done: Continuation): void {
    const end = (): void => {
      instance.leaveAttempt();
      attempt.end();
      done();
    };
    construct(instance, attempt, () => {
      if (!attempt.cancelled) return end();
      const { error, failures } = attempt;
      const exit = error instanceof Failures ? Exit.die(failures[0].cause) : Exit.interrupt();
      release(instance, { exit, failures }, end);
    });
  }

  #close(instance: Instance, exit: AnyExit, isCached: boolean): Effect.Effect<void> {
    const mayCommit = exit._tag === "Success" && this.#container.outcome.needsCommit;
    if (!mayCommit || !isCached) return this.#run((done) => this.#release(instance, exit, done));
    const refusal = Exit.die(new ClosedError(CACHED, instance.name));
    this.#work.rollBack(refusal);
    this.#container.app.env.warn(instance.name, CACHED);
    return Effect.andThen(this.#run((done) => this.#release(instance, refusal, done)), refusal);
  }

  #release(instance: Instance, exit: AnyExit, done: Continuation): void {
    const { outcome, failures } = this.#container;
    if (exit._tag === "Failure") return release(instance, { exit, failures }, done);
    this.#work.commit(() => {
      this.#exit ??= failures.length > 0 ? Exit.die(failures[0].cause) : outcome.finalExit();
      release(instance, { exit: this.#exit, failures }, done);
    });
  }
}

const CurrentLayerScope = Context.Service<LayerScope>("beanpole/LayerScope");

const SCOPE_LAYER: Layer.Layer<LayerScope, unknown> = Layer.effect(
  CurrentLayerScope,
  Effect.gen(function* () {
    const context = yield* Effect.context<never>();
    const prepared = yield* prepareInEffect([]);
    yield* bootInto(yield* Effect.scope, prepared);
    return yield* Effect.acquireRelease(
      Effect.sync(() => new LayerScope(prepared.app)),
      (scope, exit) => scope.end(exit, context),
    );
  }),
);

/**
 * For each of Effect's memo maps, a private one with no parent. With a parent, an inner `Effect.provide` would
 * reuse the beans of the outer one, and would report a success before its work was committed.
 */
const memoMaps = new WeakMap<Layer.MemoMap, Layer.MemoMap>();

/** There is no list here, so a group that `context` lacks has no members. */
function withEmptyGroups({ needs }: Definition, context: Context.Context<never>): Context.Context<never> {
  const absent = needs.filter(({ key, name }) => isGroup(key) && !context.mapUnsafe.has(name));
  return absent.reduce((all, { key }) => Context.add(all, key, []), context);
}

const OUTER_PROVIDERS =
  "it was built by Effect.provide inside another scope. A provider still gives the outer scope's beans, " +
  "so what it writes commits with the outer scope. Use app.scoped for the inner work";

/** A layer cannot change the current scope of the fiber that builds it, so providers do not follow it. */
function warnIfProvidersDiffer({ name, commit }: Definition): void {
  const app = commit && innermostScope()?.app;
  if (!app?.lookup(name)) return;
  const hasProvider = (slot: Slot): boolean =>
    slot.definition.needs.some((need) => need.kind === "provider" && slot.slotOf(need)?.scopedBy);
  if (app.root.family().some(({ slots }) => [...slots.values()].some(hasProvider))) {
    app.env.warn(name, OUTER_PROVIDERS);
  }
}

/** The layer of a scoped bean that is in no app. */
export function scopedLayer(bean: Definition): Layer.Layer<unknown, unknown> {
  const build = Effect.fnUntraced(function* (memoMap: Layer.MemoMap, scope: Scope.Scope) {
    const context = withEmptyGroups(bean, yield* Effect.context<never>());
    const missing = missingNeed(bean, context);
    if (missing) return yield* Effect.die(missing);
    if (bean.commit && !recognisesCaches()) {
      return yield* Effect.die(
        unsupported(`build ${quote(bean.name)} as a layer`, UNKNOWN_CACHE, effectName()),
      );
    }
    warnIfProvidersDiffer(bean);
    const shared = Context.get(yield* Layer.buildWithMemoMap(SCOPE_LAYER, memoMap, scope), CurrentLayerScope);
    return yield* shared.build(bean, context, scope, Context.getUnsafe(context, Builder));
  });
  const layer: Layer.Layer<unknown, unknown> = Layer.fromBuild((outer, scope) => {
    if (!memoMaps.has(outer)) memoMaps.set(outer, Layer.makeMemoMapUnsafe());
    return memoMaps.get(outer)!.getOrElseMemoize(layer, scope, build);
  });
  return layer;
}
