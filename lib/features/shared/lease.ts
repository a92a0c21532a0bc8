// What an app that lists a shared bean builds, starts and releases is a lease on it.

import * as Deferred from "effect/Deferred";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import { type BeanHook, type Definition, definition, isStartable } from "../../bean/definition.ts";
import type { Need } from "../../bean/needs.ts";
import type { Instance } from "../../container/model.ts";
import { quote } from "../../errors/describe.ts";
import { type Failure, WiringError } from "../../errors/errors.ts";
import { type BuildError, Failures } from "../../errors/failures.ts";
import { notShared } from "../../graph/wiring.ts";
import { delegate } from "../../lifecycle/build.ts";
import { StepContext } from "../../steps/context.ts";
import type { HookContext } from "../../types/bean.ts";
import { SharedBean, sharedBeans } from "./shared_bean.ts";

const leased = new WeakMap<Instance, SharedBean>();
const leaseDefinitions = new WeakMap<Definition, Definition>();

/** For a lease, the instance that it is on. Any other instance is itself. */
export const behindLease = (instance: Instance): Instance => leased.get(instance)?.instance ?? instance;

/** The definition of a lease on `bean`. There is one for each bean, so sharing it twice gives the same bean. */
export function leaseOn(bean: Definition): Definition {
  if (bean.shared || bean.kind === "input") return bean;
  // What the shared bean's providers give must be there before it is built.
  const provided = bean.needs.flatMap((need): Need[] =>
    need.kind === "provider" ? [{ ...need, kind: "required", alias: undefined }] : []
  );
  const lease = leaseDefinitions.get(bean) ?? definition(bean.name, {
    ...bean,
    kind: bean.kind === "part" ? "part" : "made",
    shared: true,
    needs: [...bean.needs, ...provided],
    acquire: (_, ctx) => acquire(bean, ctx),
    start: isStartable(bean) ? start : undefined,
    startTimeout: undefined,
    retry: undefined,
    restart: undefined,
    init: undefined,
    stop: undefined,
    release: false,
  });
  leaseDefinitions.set(bean, lease);
  return lease;
}

function acquire(bean: Definition, ctx: HookContext): Effect.Effect<unknown, unknown> {
  const lease = StepContext.instanceOf(ctx);
  const known = sharedBeans.get(bean);
  // It may exist only once, so the next one waits until the last has gone.
  if (known?.teardown) return Effect.flatMap(Fiber.join(known.teardown), () => acquire(bean, ctx));
  const needs = sharedNeedsOf(lease);
  const shared = known ?? new SharedBean(bean, needs, lease.container.app.features);
  leased.set(lease, shared);
  const building = shared.hold(lease);

  // If the first of these is given up on, the second waits until what is left of the close has been called.
  const closed = Deferred.makeUnsafe<void>();
  ctx.defer(() => Deferred.await(closed));
  ctx.defer(() => {
    const closing = relay(lease, Effect.ensuring(shared.letGo(lease), Deferred.succeed(closed, undefined)));
    return Effect.onInterrupt(closing, () => Effect.sync(() => shared.hurry()));
  });
  return Effect.map(delegate(lease.container.app, building), ([instance]) => instance.value);
}

const start: BeanHook = (_self, _deps, ctx) => {
  const lease = StepContext.instanceOf(ctx);
  const shared = leased.get(lease)!;
  const starting = delegate(lease.container.app, shared.start(lease));
  let isStarting = true;
  ctx.defer(() => relay(lease, shared.stop(lease, isStarting)));
  return Effect.onExit(starting, (exit) => Effect.sync(() => isStarting = Exit.hasInterrupts(exit)));
};

/** A need that came through a layer is known only by its name and value. */
function sharedNeedsOf(lease: Instance): SharedBean[] {
  return lease.definition.needs.flatMap(({ name, kind }, index) => {
    const need = lease.needs[index];
    if (kind === "provider" || need.state === "absent") return [];
    const shared = leased.get(need) ??
      [...sharedBeans.values()].find(({ bean, instance }) =>
        bean.name === name && instance?.value === need.raw
      );
    if (shared) return shared;
    throw new WiringError(`build ${quote(lease.name)}`, [notShared(lease.name, name)]);
  });
}

/** Begins a way down, which goes on even if the wait for it is given up, and fails with its failures. */
function relay(lease: Instance, work: Effect.Effect<readonly Failure[]>): Effect.Effect<void, BuildError> {
  const checked = Effect.flatMap(
    work,
    (failures) => failures.length > 0 ? Effect.fail(new Failures(failures)) : Effect.void,
  );
  return delegate(lease.container.app, checked);
}
