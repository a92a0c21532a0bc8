// An Effect layer as a bean's `acquire`, and the beans that are nested in it, which join the app's phases.

import * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import * as Scope from "effect/Scope";
import type { AnyLayer, Definition } from "../../bean/definition.ts";
import { isGroup } from "../../bean/needs.ts";
import { beginAttempt } from "../../container/attempt.ts";
import { InstanceMachine } from "../../container/instance.ts";
import type { Attempt, Instance } from "../../container/model.ts";
import { absentInstance, install, makeSlot, serviceInstance } from "../../container/slot.ts";
import { quote } from "../../errors/describe.ts";
import { CloseError, type Failure, WiringError } from "../../errors/errors.ts";
import { type BuildError, closedFor, Failures, isTyped } from "../../errors/failures.ts";
import { type Graph, notProvided } from "../../graph/wiring.ts";
import { awaited, bridge, spawn } from "../../kernel/async.ts";
import type { Outcome } from "../../kernel/call.ts";
import { construct } from "../../steps/construct.ts";
import { StepContext } from "../../steps/context.ts";
import { release } from "../../steps/destroy.ts";
import type { HookContext } from "../../types/bean.ts";
import { warnIfServer } from "./warnings.ts";

const NESTED_MEMBER =
  `it is inside a layer, where its "joins" has no effect. Let a bean in the app's list join instead`;

/** What the layers built with one memo map have in common. */
export class LayerMemo {
  readonly memoMap: Layer.MemoMap = Layer.makeMemoMapUnsafe();
  /** For each service made so far, the instance that stands for it. One key can have several values. */
  readonly #made = new Map<string, Instance[]>();

  /** Only the plain layers of an app's list have `overrides`, and the beans in them are that app's own. */
  constructor(readonly overrides?: Graph) {}

  find(name: string, value: unknown): Instance | undefined {
    return this.#made.get(name)?.find((instance) => instance.value === value);
  }

  add(instance: Instance): void {
    this.#made.set(instance.name, [...this.#made.get(instance.name) ?? [], instance]);
  }

  has(name: string): boolean {
    return this.#made.has(name);
  }
}

/** The bean whose `acquire` is building a layer. */
interface Host {
  readonly instance: Instance;
  readonly memo: LayerMemo;
  readonly nested: Instance[];
  /** What is behind each error that a nested bean gave to the layer, which may or may not recover from it. */
  readonly causes: Map<unknown, Failures>;
  /** Takes the failures of nested releases. They are the host's own until it has ended, and late after that. */
  report: (failures: readonly Failure[]) => void;
}

// Found by memo map, because `Effect.provide` inside a layer forks it: a bean used that way stands alone.
const hosts = new WeakMap<Layer.MemoMap, Host>();

export function hostOf(context: Context.Context<never>): Host | undefined {
  const memoMap = Context.getOrUndefined(context, Layer.CurrentMemoMap);
  return memoMap && hosts.get(memoMap);
}

/** Builds `layer` as the `acquire` of the bean that `ctx` belongs to. */
export function buildLayer(
  layer: AnyLayer,
  ctx: HookContext,
  memo: LayerMemo = new LayerMemo(),
): Effect.Effect<Context.Context<never>, unknown, unknown> {
  const instance = StepContext.instanceOf(ctx);
  const failures: Failure[] = [];
  const host: Host = {
    instance,
    memo,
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
    // An interruption takes the place of a typed failure that was on its way out of the layer.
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

/** A memo map that orders each plain service after the beans that were in reach when it was made. */
function recordingMemoMap({ instance, memo }: Host): Layer.MemoMap {
  const record = (made: Context.Context<never>, inReach: Context.Context<never>): void => {
    const news = [...made.mapUnsafe].filter(([name, value]) => !memo.find(name, value));
    if (news.length === 0) return;
    const needs = [...inReach.mapUnsafe].flatMap(([name, value]) => memo.find(name, value) ?? []);
    for (const [name, value] of news) {
      const service = serviceInstance(instance.container.app, name, value);
      for (const need of needs) service.needs.push(need);
      memo.add(service);
      warnIfServer(instance, name);
    }
  };
  const getOrElseMemoize: Layer.MemoMap["getOrElseMemoize"] = (layer, scope, build) =>
    memo.memoMap.getOrElseMemoize(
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
  const memoMap: Layer.MemoMap = Object.assign(Object.create(memo.memoMap), { getOrElseMemoize });
  return memoMap;
}

/** How a bean fails as a layer: a typed failure stays what it is, and anything else is a defect. */
export function layerCause(error: BuildError, action: string): Cause.Cause<unknown> {
  if (!(error instanceof Failures)) return Cause.die(error);
  const [first, ...others] = error.list;
  if (!isTyped(first)) return Cause.die(error.toError(action));
  const typed = Cause.fail(first.cause);
  // Effect recovers from the first failure of a cause, but from none that has a defect beside it.
  return others.length === 0 ? typed : Cause.combine(typed, Cause.fail(new CloseError("roll back", others)));
}

function releaseNested(host: Host, instance: Instance, exit: Outcome): Effect.Effect<void> {
  const failures: Failure[] = [];
  const releasing = Effect.map(
    awaited((done) => release(instance, { exit, failures }, done)),
    () => host.report(failures),
  );
  return bridge(() => spawn(releasing), () => {});
}

/** Gives a nested bean its place in the app, with the needs that the layer has for it in `context`. */
function nest(host: Host, bean: Definition, context: Context.Context<never>, attempt: Attempt): Instance {
  const { memo, instance: { container, container: { app } } } = host;
  const listed = memo.overrides && app.slots.get(bean.name);
  const slot = listed?.definition === bean && !app.live(listed)
    ? listed
    : makeSlot(app, bean, app.slots.size);
  const instance = new InstanceMachine(
    slot,
    container,
    attempt,
    memo.overrides ? undefined : host.instance,
    context,
  );
  for (const { key, name } of bean.needs) {
    const found = Context.getOption(context, key);
    instance.needs.push(
      found._tag === "None"
        ? absentInstance(app)
        : memo.find(name, found.value) ?? serviceInstance(app, name, found.value),
    );
  }
  if (bean.joins.length > 0 && slot !== listed) app.env.warn(bean.name, NESTED_MEMBER);
  for (const need of host.instance.needs.slice(0, host.instance.definition.needs.length)) {
    instance.needs.push(need);
  }
  if (slot === listed) app.setLive(instance);
  else if (memo.overrides) app.env.histories.push(slot.history!);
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
  const { memo, instance: { container, container: { app } } } = host;
  const bean = memo.overrides?.get(own.name) ?? own;
  const action = `build ${quote(bean.name)}`;
  const missing = bean.needs.find(({ key, kind }) =>
    kind === "required" && Context.getOption(context, key)._tag === "None"
  );
  if (missing) {
    const hidden = `it is inside a layer, which cannot see the group ${
      quote(missing.name)
    }. Use Bean.fromLayer, with the group in "needs"`;
    return yield* Effect.die(
      new WiringError(action, [isGroup(missing.key) ? hidden : notProvided(missing.name, [bean.name])]),
    );
  }
  for (const input of inputs) if (!app.lookup(input.name)) install(app, input);

  let attempt!: Attempt;
  let instance!: Instance;
  yield* bridge(() => {
    attempt = beginAttempt(container, host.instance.attempt?.kind ?? "demand");
    instance = nest(host, bean, context, attempt);
    if (host.instance.attempt?.cancelled !== false) attempt.refuse(closedFor("go on building"));
    return spawn(Effect.gen(function* () {
      yield* Scope.addFinalizerExit(scope, (exit) => releaseNested(host, instance, exit));
      yield* awaited((done) => construct(instance, attempt, done));
      instance.leaveAttempt();
      if (attempt.refusal) host.report(attempt.failures.splice(0));
      attempt.end();
    }));
  }, () => attempt.refuse(closedFor("go on building")));

  if (!attempt.cancelled) {
    memo.add(instance);
    return Context.makeUnsafe<unknown>(
      new Map(instance.state === "absent" ? [] : [[own.name, instance.value]]),
    );
  }
  const { error } = attempt;
  if (!(error instanceof Failures)) return yield* Effect.interrupt;
  const cause = layerCause(error, action);
  host.causes.set(Cause.squash(cause), error);
  return yield* Effect.failCause(cause);
});
