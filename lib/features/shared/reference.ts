// An app that lists a shared bean does not own the bean. It builds, starts and releases a counted reference to it.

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

/** The shared instance that a reference points to. Any other instance is returned as it is. */
export const sharedInstanceOf = (instance: Instance): Instance => targets.get(instance)?.instance ?? instance;

/** The definition of a reference to `bean`. It is cached, so sharing a bean twice gives the same definition. */
export function referenceTo(bean: Definition): Definition {
  if (bean.shared || bean.kind === "input") return bean;
  // The beans behind the shared bean's providers must exist before it is built, so they become required needs.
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
  // Only one instance may exist at a time, so a new one waits until the old one has closed.
  if (known?.teardown) return Effect.flatMap(Fiber.join(known.teardown), () => acquire(bean, ctx));
  const needs = sharedNeedsOf(reference);
  const shared = known ?? new SharedBean(bean, needs, reference.container.app.features);
  targets.set(reference, shared);
  const building = shared.addReference(reference);

  // Cleanups run in reverse order. If the close below times out, this cleanup waits until the close has called its
  // remaining cleanups.
  const closed = Deferred.makeUnsafe<void>();
  ctx.defer(() => Deferred.await(closed));
  ctx.defer(() => {
    const closing = runTeardown(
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
  ctx.defer(() => runTeardown(reference, shared.stop(reference, isStarting)));
  return Effect.onExit(starting, (exit) => Effect.sync(() => isStarting = Exit.hasInterrupts(exit)));
};

/** The shared beans that a reference needs. A need that came through a layer is matched by its name and value. */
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

/** Starts a stop or a close of the shared bean, and fails with its failures. It goes on if the wait is interrupted. */
function runTeardown(
  reference: Instance,
  work: Effect.Effect<readonly Failure[]>,
): Effect.Effect<void, BuildError> {
  const checked = Effect.flatMap(
    work,
    (failures) => failures.length > 0 ? Effect.fail(new Failures(failures)) : Effect.void,
  );
  return runInOtherApp(reference.container.app, checked);
}
