// Builds an Effect layer as a bean's `acquire`. Beans that are nested in the layer join the app's phases.

import * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import * as Scope from "effect/Scope";
import type { AnyLayer, Definition } from "../../bean/definition.ts";
import { beginAttempt } from "../../container/attempt.ts";
import { InstanceMachine } from "../../container/instance.ts";
import type { Attempt, Instance } from "../../container/model.ts";
import { install, makeSlot, serviceInstance } from "../../container/slot.ts";
import { quote } from "../../errors/describe.ts";
import { CloseError, type Failure, WiringError } from "../../errors/errors.ts";
import { type BuildError, closedFor, Failures, isTyped } from "../../errors/failures.ts";
import { awaited, bridge, spawn } from "../../kernel/async.ts";
import type { AnyExit } from "../../kernel/call.ts";
import { construct } from "../../steps/construct.ts";
import { StepContext } from "../../steps/context.ts";
import { release } from "../../steps/destroy.ts";
import type { HookContext } from "../../types/bean.ts";
import { BuiltServices, meetNeeds, missingNeed, outputOf } from "./services.ts";
import { warnIfServer } from "./warnings.ts";

const NESTED_MEMBER =
  `it is inside a layer, where its "joins" has no effect. Let a bean in the app's list join instead`;

const NEVER_COMMITS =
  `it has a "commit" hook, but is inside a layer that lives as long as the app, so it would never commit. ` +
  `List the bean itself, and use it in app.scoped or app.withScope`;

/** The bean whose `acquire` is building a layer. */
interface Host {
  readonly instance: Instance;
  readonly built: BuiltServices;
  readonly nested: Instance[];
  /** The failures behind each error that a nested bean gave to the layer. The layer may still recover from them. */
  readonly causes: Map<unknown, Failures>;
  /** Takes the failures of nested releases. They fail the host's release, or go to `onEvent` if that is over. */
  report: (failures: readonly Failure[]) => void;
}

// `Effect.provide` inside a layer uses a new memo map, so a bean that is provided that way has no host.
const hosts = new WeakMap<Layer.MemoMap, Host>();

export function hostOf(context: Context.Context<never>): Host | undefined {
  const memoMap = Context.getOrUndefined(context, Layer.CurrentMemoMap);
  return memoMap && hosts.get(memoMap);
}

/** Builds `layer` as the `acquire` of the bean that `ctx` belongs to. */
export function buildLayer(
  layer: AnyLayer,
  ctx: HookContext,
  built: BuiltServices = new BuiltServices(),
): Effect.Effect<Context.Context<never>, unknown, unknown> {
  const instance = StepContext.instanceOf(ctx);
  const failures: Failure[] = [];
  const host: Host = {
    instance,
    built,
    nested: [],
    causes: new Map(),
    report: (more) => failures.push(...more),
  };
  const memoMap = recordingMemoMap(host);
  hosts.set(memoMap, host);
  ctx.defer(() => {
    host.report = (late) => instance.container.app.env.report(late);
    return failures.length > 0 ? Effect.die(new Failures(failures)) : undefined;
  });
  const explain = (cause: Cause.Cause<unknown>): Effect.Effect<never, unknown> => {
    // If the layer is interrupted while it is failing, Effect drops the typed failure. The last one is restored.
    const nested = Cause.hasInterruptsOnly(cause)
      ? [...host.causes.values()].at(-1)
      : host.causes.get(Cause.squash(cause));
    return nested ? Effect.die(nested) : Effect.failCause(cause);
  };
  return Effect.uninterruptibleMask((restore) =>
    restore(Layer.buildWithMemoMap(layer, memoMap, instance.onRelease!.scope)).pipe(
      Effect.map(Context.omit(Layer.CurrentMemoMap)),
      Effect.catchCause(explain),
      Effect.ensuring(Effect.sync(() => hosts.delete(memoMap))),
    )
  );
}

/** A memo map that records each plain service as needing the beans that were available when it was built. */
function recordingMemoMap({ instance, built }: Host): Layer.MemoMap {
  const record = (made: Context.Context<never>, inReach: Context.Context<never>): void => {
    const news = [...made.mapUnsafe].filter(([name, value]) => !built.find(name, value));
    if (news.length === 0) return;
    const needs = [...inReach.mapUnsafe].flatMap(([name, value]) => built.find(name, value) ?? []);
    for (const [name, value] of news) {
      const service = serviceInstance(instance.container.app, name, value);
      for (const need of needs) service.needs.push(need);
      built.add(service);
      warnIfServer(instance, name);
    }
  };
  const getOrElseMemoize: Layer.MemoMap["getOrElseMemoize"] = (layer, scope, build) =>
    built.memoMap.getOrElseMemoize(
      layer,
      scope,
      (_, scope) =>
        Effect.withFiber(({ context }) =>
          Effect.tap(
            build(memoMap, scope),
            (made) => Effect.sync(() => record(made as Context.Context<never>, context)),
          )
        ),
    );
  const memoMap: Layer.MemoMap = Object.assign(Object.create(built.memoMap), { getOrElseMemoize });
  return memoMap;
}

/** How a bean fails as a layer: a typed failure stays what it is, and anything else is a defect. */
export function layerCause(error: BuildError, action: string): Cause.Cause<unknown> {
  if (!(error instanceof Failures)) return Cause.die(error);
  const [first, ...others] = error.list;
  if (!isTyped(first)) return Cause.die(error.toError(action));
  const typed = Cause.fail(first.cause);
  // The rollback's error is typed too, because Effect cannot catch a typed failure that comes with a defect.
  return others.length === 0 ? typed : Cause.combine(typed, Cause.fail(new CloseError("roll back", others)));
}

/** Releases a nested bean when the layer's own scope closes. An interruption still waits for the release. */
function releaseAsFinalizer(host: Host, instance: Instance, exit: AnyExit): Effect.Effect<void> {
  const failures: Failure[] = [];
  const releasing = Effect.map(
    awaited((done) => release(instance, { exit, failures }, done)),
    () => host.report(failures),
  );
  return bridge(() => spawn(releasing), () => {});
}

/** Gives a nested bean its place in the app, with the needs that the layer has for it in `context`. */
function nest(host: Host, bean: Definition, context: Context.Context<never>, attempt: Attempt): Instance {
  const { built, instance: { container, container: { app } } } = host;
  const listed = built.overrides && app.slots.get(bean.name);
  const slot = listed?.definition === bean && !app.live(listed)
    ? listed
    : makeSlot(app, bean, app.slots.size);
  const instance = new InstanceMachine(
    slot,
    container,
    attempt,
    built.overrides ? undefined : host.instance,
    context,
  );
  meetNeeds(instance, context, built);
  if (bean.joins.length > 0 && slot !== listed) app.env.warn(bean.name, NESTED_MEMBER);
  for (const need of host.instance.needs.slice(0, host.instance.definition.needs.length)) {
    instance.needs.push(need);
  }
  if (slot === listed) app.setLive(instance);
  else if (built.overrides) app.env.histories.push(slot.history!);
  container.instances.add(instance);
  host.instance.needs.push(instance);
  host.nested.push(instance);
  host.instance.setInner(host.nested);
  attempt.include([instance]);
  return instance;
}

/** Builds a bean that a layer has reached. The layer's scope releases it, and the app starts and stops it. */
export const buildNested = Effect.fnUntraced(function* (
  host: Host,
  [own, ...inputs]: readonly Definition[],
  context: Context.Context<never>,
  scope: Scope.Scope,
) {
  const { built, instance: { container, container: { app } } } = host;
  const bean = built.overrides?.get(own.name) ?? own;
  const action = `build ${quote(bean.name)}`;
  const problem = bean.commit ? new WiringError(action, [NEVER_COMMITS]) : missingNeed(bean, context);
  if (problem) return yield* Effect.die(problem);
  for (const input of inputs) if (!app.lookup(input.name)) install(app, input);

  let attempt!: Attempt;
  let instance!: Instance;
  yield* bridge(() => {
    attempt = beginAttempt(container, host.instance.attempt?.kind ?? "demand");
    instance = nest(host, bean, context, attempt);
    if (host.instance.attempt?.cancelled !== false) attempt.refuse(closedFor("go on building"));
    return spawn(Effect.gen(function* () {
      yield* Scope.addFinalizerExit(scope, (exit) => releaseAsFinalizer(host, instance, exit));
      yield* awaited((done) => construct(instance, attempt, done));
      instance.leaveAttempt();
      if (attempt.refusal) host.report(attempt.failures.splice(0));
      attempt.end();
    }));
  }, () => attempt.refuse(closedFor("go on building")));

  if (!attempt.cancelled) {
    built.add(instance);
    return outputOf(instance);
  }
  const { error } = attempt;
  if (!(error instanceof Failures)) return yield* Effect.interrupt;
  const cause = layerCause(error, action);
  host.causes.set(Cause.squash(cause), error);
  return yield* Effect.failCause(cause);
});
