// Effect layers inside an app, and the beans inside those layers, which join the app's phases as guests.

import * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import * as Scope from "effect/Scope";
import type { HookContext } from "../1_definitions/bean_types.ts";
import type { AnyLayer, Definition } from "../1_definitions/definition.ts";
import { quote } from "../1_definitions/describe.ts";
import { CloseError, type Failure, WiringError } from "../1_definitions/errors.ts";
import { type Graph, notProvided } from "../2_graph/wiring.ts";
import { Attempt } from "./attempt.ts";
import type { Outcome } from "./call.ts";
import { isTyped, Setback, type Trouble } from "./failures.ts";
import { awaited, bridge, spawn } from "./fibers.ts";
import { Ctx } from "./hook_context.ts";
import { Instance } from "./instance.ts";
import { emitFailures } from "./observe.ts";
import { closedFor } from "./running.ts";
import { install, ownSlot, service } from "./slots.ts";
import { construct, release } from "./steps.ts";

/** What the layers built with one memo map have in common. */
export class Lodging {
  readonly memoMap: Layer.MemoMap = Layer.makeMemoMapUnsafe();
  /** For each service made so far, the instance that stands for it. One key can have several values. */
  readonly #made = new Map<string, Instance[]>();

  /** Only the plain layers of an app's list have `overrides`, and their guests are that app's own beans. */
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

interface Host {
  readonly instance: Instance;
  readonly lodging: Lodging;
  /** The setback behind each error that a guest gave to the layer, which may or may not recover from it. */
  readonly setbacks: Map<unknown, Setback>;
  /** Takes the failures of guests' releases. They are the host's own until it has ended, and late after that. */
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
  lodging: Lodging = new Lodging(),
): Effect.Effect<Context.Context<never>, unknown, unknown> {
  const instance = Ctx.instanceOf(ctx);
  const failures: Failure[] = [];
  const host: Host = { instance, lodging, setbacks: new Map(), report: (more) => failures.push(...more) };
  const memoMap = tracing(host);
  hosts.set(memoMap, host);
  ctx.defer(() => {
    host.report = (late) => emitFailures(instance.container.app, late);
    return failures.length > 0 ? Effect.die(new Setback(failures)) : undefined;
  });
  const explain = (cause: Cause.Cause<unknown>): Effect.Effect<never, unknown> => {
    // An interruption takes the place of a typed failure that was on its way out of the layer.
    const setback = Cause.hasInterruptsOnly(cause)
      ? [...host.setbacks.values()].at(-1)
      : host.setbacks.get(Cause.squash(cause));
    return setback ? Effect.die(setback) : Effect.failCause(cause);
  };
  return Effect.uninterruptibleMask((restore) =>
    restore(Layer.buildWithMemoMap(layer, memoMap, instance.life!.scope)).pipe(
      Effect.map(Context.omit(Layer.CurrentMemoMap)),
      Effect.catchCause(explain),
      Effect.ensuring(Effect.sync(() => hosts.delete(memoMap))),
    )
  );
}

/** A memo map that notes, for each plain service, the beans that were in reach when it was made. */
function tracing({ instance, lodging }: Host): Layer.MemoMap {
  const note = (made: Context.Context<never>, inReach: Context.Context<never>): void => {
    const news = [...made.mapUnsafe].filter(([name, value]) => !lodging.find(name, value));
    if (news.length === 0) return;
    const needs = [...inReach.mapUnsafe].flatMap(([name, value]) => lodging.find(name, value) ?? []);
    for (const [name, value] of news) lodging.add(service(instance.container.app, name, value, needs));
  };
  const getOrElseMemoize: Layer.MemoMap["getOrElseMemoize"] = (layer, scope, build) =>
    lodging.memoMap.getOrElseMemoize(
      layer,
      scope,
      (_, scope) =>
        Effect.withFiber(({ context }) =>
          Effect.tap(
            build(memoMap, scope),
            (made) => Effect.sync(() => note(made as Context.Context<never>, context)),
          )
        ),
    );
  const memoMap: Layer.MemoMap = Object.assign(Object.create(lodging.memoMap), { getOrElseMemoize });
  return memoMap;
}

/** How a bean fails as a layer: a typed failure stays what it is, and anything else is a defect. */
export function layerCause(trouble: Trouble, action: string): Cause.Cause<unknown> {
  if (!(trouble instanceof Setback)) return Cause.die(trouble);
  const [first, ...others] = trouble.failures;
  if (!isTyped(first)) return Cause.die(trouble.toError(action));
  const typed = Cause.fail(first.cause);
  // Effect recovers from the first failure of a cause, but from none that has a defect beside it.
  return others.length === 0 ? typed : Cause.combine(typed, Cause.fail(new CloseError("roll back", others)));
}

function evict(host: Host, guest: Instance, exit: Outcome): Effect.Effect<void> {
  const failures: Failure[] = [];
  return Effect.map(awaited((done) => release(guest, exit, failures, done)), () => host.report(failures));
}

/** Builds a bean that a layer has reached. The layer's scope releases it, and the app starts and stops it. */
export const lodge = Effect.fnUntraced(function* (
  host: Host,
  [own, ...inputs]: readonly Definition[],
  context: Context.Context<never>,
  scope: Scope.Scope,
) {
  const { lodging, instance: { container, container: { app } } } = host;
  const bean = lodging.overrides?.get(own.name) ?? own;
  const listed = lodging.overrides && app.slots.get(bean.name);
  const same = listed?.definition === bean && !app.live.has(listed);
  const slot = same ? listed : ownSlot(app, bean, app.slots.size);
  const guest = new Instance(slot, container, lodging.overrides ? undefined : host.instance);
  guest.guestContext = context;
  for (const key of bean.needs) {
    const found = Context.getOption(context, key);
    if (found._tag === "None") {
      return yield* Effect.die(
        new WiringError(`build ${quote(bean.name)}`, [notProvided(key.key, [bean.name])]),
      );
    }
    guest.needs.push(lodging.find(key.key, found.value) ?? service(app, key.key, found.value));
  }
  guest.needs.push(...host.instance.needs.slice(0, host.instance.definition.needs.length));
  for (const input of inputs) if (!app.lookup(input.name)) install(app, input).scopedBy = input.name;
  if (same) app.live.set(slot, guest);
  else if (lodging.overrides) app.histories.push(slot.history!);

  let attempt: Attempt;
  yield* bridge(() => {
    container.instances.add(guest);
    host.instance.needs.push(guest);
    (host.instance.delegates = host.instance.guests ??= []).push(guest);
    attempt = new Attempt(container, host.instance.attempt?.kind ?? "demand");
    attempt.actors.push(guest);
    guest.attempt = attempt;
    if (host.instance.attempt?.cancelled !== false) attempt.refuse(closedFor("go on building"));
    const releasing = Scope.addFinalizerExit(
      scope,
      (exit) => bridge(() => spawn(evict(host, guest, exit)), () => {}),
    );
    return spawn(
      Effect.map(Effect.andThen(releasing, awaited((done) => construct(guest, attempt, done))), () => {
        guest.attempt = undefined;
        if (attempt.refusal) host.report(attempt.failures.splice(0));
        attempt.end();
      }),
    );
  }, () => attempt.refuse(closedFor("go on building")));

  const { cancelled, trouble } = attempt!;
  if (!cancelled) {
    lodging.add(guest);
    return Context.makeUnsafe<unknown>(new Map([[own.name, guest.value]]));
  }
  if (!(trouble instanceof Setback)) return yield* Effect.interrupt;
  const cause = layerCause(trouble, `build ${quote(bean.name)}`);
  host.setbacks.set(Cause.squash(cause), trouble);
  return yield* Effect.failCause(cause);
});
