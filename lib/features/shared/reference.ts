// What an app that lists a shared bean builds, starts and releases is a reference on it.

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
import { runInOtherApp } from "../../lifecycle/build.ts";
import { StepContext } from "../../steps/context.ts";
import type { HookContext } from "../../types/bean.ts";
import { SharedBean, sharedBeans } from "./shared_bean.ts";

const targets = new WeakMap<Instance, SharedBean>();
const referenceDefinitions = new WeakMap<Definition, Definition>();

/** For a reference, the instance that it is on. Any other instance is itself. */
export const sharedInstanceOf = (instance: Instance): Instance => targets.get(instance)?.instance ?? instance;

/** The definition of a reference on `bean`. There is one for each bean, so sharing it twice gives the same bean. */
export function referenceTo(bean: Definition): Definition {
  if (bean.shared || bean.kind === "input") return bean;
  // What the shared bean's providers give must be there before it is built.
  const provided = bean.needs.flatMap((need): Need[] =>
    need.kind === "provider" ? [{ ...need, kind: "required", alias: undefined }] : []
  );
  const reference = referenceDefinitions.get(bean) ?? definition(bean.name, {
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
  referenceDefinitions.set(bean, reference);
  return reference;
}

function acquire(bean: Definition, ctx: HookContext): Effect.Effect<unknown, unknown> {
  const reference = StepContext.instanceOf(ctx);
  const known = sharedBeans.get(bean);
  // It may exist only once, so the next one waits until the last has gone.
  if (known?.teardown) return Effect.flatMap(Fiber.join(known.teardown), () => acquire(bean, ctx));
  const needs = sharedNeedsOf(reference);
  const shared = known ?? new SharedBean(bean, needs, reference.container.app.features);
  targets.set(reference, shared);
  const building = shared.addReference(reference);

  // If the first of these is given up on, the second waits until what is left of the close has been called.
  const closed = Deferred.makeUnsafe<void>();
  ctx.defer(() => Deferred.await(closed));
  ctx.defer(() => {
    const closing = relay(
      reference,
      Effect.ensuring(shared.removeReference(reference), Deferred.succeed(closed, undefined)),
    );
    return Effect.onInterrupt(closing, () => Effect.sync(() => shared.expire()));
  });
  return Effect.map(runInOtherApp(reference.container.app, building), ([instance]) => instance.value);
}

const start: BeanHook = (_self, _deps, ctx) => {
  const reference = StepContext.instanceOf(ctx);
  const shared = targets.get(reference)!;
  const starting = runInOtherApp(reference.container.app, shared.start(reference));
  let isStarting = true;
  ctx.defer(() => relay(reference, shared.stop(reference, isStarting)));
  return Effect.onExit(starting, (exit) => Effect.sync(() => isStarting = Exit.hasInterrupts(exit)));
};

/** A need that came through a layer is known only by its name and value. */
function sharedNeedsOf(reference: Instance): SharedBean[] {
  return reference.definition.needs.flatMap(({ name, kind }, index) => {
    const need = reference.needs[index];
    if (kind === "provider" || need.state === "absent") return [];
    const shared = targets.get(need) ??
      [...sharedBeans.values()].find(({ bean, instance }) =>
        bean.name === name && instance?.value === need.raw
      );
    if (shared) return shared;
    throw new WiringError(`build ${quote(reference.name)}`, [notShared(reference.name, name)]);
  });
}

/** Begins a way down, which goes on even if the wait for it is given up, and fails with its failures. */
function relay(
  reference: Instance,
  work: Effect.Effect<readonly Failure[]>,
): Effect.Effect<void, BuildError> {
  const checked = Effect.flatMap(
    work,
    (failures) => failures.length > 0 ? Effect.fail(new Failures(failures)) : Effect.void,
  );
  return runInOtherApp(reference.container.app, checked);
}
