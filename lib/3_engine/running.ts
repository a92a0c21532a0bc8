// Starting and stopping. A call says which beans are wanted, and the phases then bring the instances in line.

import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import { isStartable } from "../1_definitions/definition.ts";
import { ClosedError, type Failure } from "../1_definitions/errors.ts";
import { stopTimeoutOf } from "../1_definitions/settings.ts";
import { dependenciesFirst, reaching } from "../2_graph/order.ts";
import { byPhase } from "../2_graph/phases.ts";
import { Attempt } from "./attempt.ts";
import { Budget } from "./budget.ts";
import { build } from "./build.ts";
import { chore, type Outcome } from "./call.ts";
import type { AppContainer, Container, Slot, Wanted } from "./container.ts";
import { Setback, type Trouble } from "./failures.ts";
import { awaited, type Done, inOrder } from "./fibers.ts";
import { declaredNeedsOf, type Instance } from "./instance.ts";
import { announce } from "./listeners.ts";
import { transition } from "./observe.ts";
import { start, stop } from "./steps.ts";
import { walk } from "./walk.ts";

const phaseOf = (instance: Instance): number => instance.phase;

/** Starts, by phase, every instance that should be running and is not. */
export function startWanted(app: AppContainer, attempt: Attempt): Effect.Effect<void> {
  const active = new Set<Instance>();
  for (const instance of app.instances.list()) {
    if (instance.state !== "ready" || instance.motion === "running" || !instance.shouldRun) continue;
    active.add(instance);
    attempt.actors.push(instance);
  }
  const visit = (instance: Instance, done: Done): void => start(instance, attempt, done);
  return inOrder(
    byPhase(active, declaredNeedsOf, phaseOf, "up"),
    ([, members]) => awaited((done) => walk(members, "up", app.settings.concurrency, visit, done, active)),
  );
}

/** Stops the chosen instances by phase. Nothing is returned if none has anything to stop. */
export function stopWhere(
  container: Container,
  chosen: (instance: Instance) => boolean,
  exit: Outcome,
  failures: Failure[],
): Effect.Effect<void> | undefined {
  const begun = container.instances.list((instance) => instance.run && chosen(instance));
  if (begun.length === 0) return;
  // What a failed start left behind goes first and apart: that bean is not running, so its phase moves no other.
  const failed = new Set(begun.filter(({ motion }) => motion === "stopped"));
  const running = new Set(begun.filter((instance) => !failed.has(instance)));
  return inOrder([failed, running], (active) => stopByPhase(container.app, active, exit, failures));
}

function stopByPhase(
  { settings }: AppContainer,
  active: ReadonlySet<Instance>,
  exit: Outcome,
  failures: Failure[],
): Effect.Effect<void> {
  return inOrder(byPhase(active, declaredNeedsOf, phaseOf, "down"), ([phase, members]) => {
    const onFault = (cause: unknown): unknown => failures.push({ bean: "app", step: "stop", cause });
    const budget = new Budget(stopTimeoutOf(settings, phase, onFault), "stopTimeout");
    const visit = (instance: Instance, done: Done): void => stop(instance, exit, budget, failures, done);
    return awaited((done) => walk(members, "down", settings.concurrency, visit, done, active));
  });
}

const isUnwanted = (instance: Instance): boolean => !instance.shouldRun;

function want(instances: Iterable<Instance>, wanted: Wanted): void {
  for (const { container, owner } of instances) (container.exceptions ??= new Map()).set(owner.slot, wanted);
}

export const closedFor = (action: string): ClosedError =>
  new ClosedError(`Cannot ${action}: the app has been asked to close. Start a new app instead`);

/** Waits out a replacement made by another app of the family, which has beans of this one in its hands. */
function afterSwaps(app: AppContainer): Effect.Effect<void> {
  return Effect.suspend(() => {
    const { swap } = app.root;
    if (swap === undefined || swap.waitsFor(app)) return Effect.void;
    return Effect.andThen(swap.until(() => swap.stage === "over"), afterSwaps(app));
  });
}

/** Starts the whole app and then its children, or one bean and what it needs. */
export function startApp(app: AppContainer, slot?: Slot): Effect.Effect<void, Trouble> {
  return transition(
    app,
    "start",
    Effect.gen(function* () {
      if (app.doomed) return yield* Effect.fail(closedFor("start"));
      const attempt = new Attempt(app, "transition");
      while (app.root.swap?.waitsFor(app) === false && !attempt.cancelled) {
        yield* chore(app, "app", "boot", attempt, () => afterSwaps(app));
      }
      const { state, wanted, covered, exceptions } = app;
      const wasRunning = isRunning(app, "all");
      const woken: AppContainer[] = [];
      if (slot) {
        const needed = dependenciesFirst(yield* build([slot], attempt), declaredNeedsOf);
        app.exceptions = new Map(app.exceptions);
        if (!attempt.cancelled) want(needed.filter(({ container }) => container === app), "all");
      } else if (!attempt.cancelled) {
        if (state === "stopped") app.state = "starting";
        app.wanted = app.covered = "all";
        app.exceptions = undefined;
      }
      yield* startWanted(app, attempt);

      for (const child of slot ? [] : [...app.children]) {
        if (attempt.cancelled) break;
        const wasStopped = child.state === "stopped";
        const trouble = yield* Effect.match(startApp(child), {
          onFailure: (trouble) => trouble,
          onSuccess: () => undefined,
        });
        if (trouble instanceof Setback) attempt.fail(trouble.failures);
        else if (wasStopped) woken.push(child);
      }
      if (!slot && !attempt.cancelled) {
        app.state = "running";
        const failures: Failure[] = [];
        if (!wasRunning) yield* announce(app, "started", failures);
        if (failures.length > 0) attempt.fail(failures);
      }

      // A close takes over the way down, so that its phases stay whole.
      if (attempt.cancelled && !app.doomed) {
        for (const child of woken.toReversed()) attempt.failures.push(...yield* stopApp(child));
        Object.assign(app, { wanted, covered, exceptions });
        yield* stopWhere(app, isUnwanted, Exit.die(attempt.reason), attempt.failures) ?? Effect.void;
        if (!app.teardown) app.state = state;
      }
      attempt.end();
      if (attempt.cancelled) return yield* Effect.fail(attempt.trouble);
    }),
  );
}

/** Stops the children and then the whole app, or one bean and what needs it, in children too. */
export function stopApp(app: AppContainer, slot?: Slot): Effect.Effect<readonly Failure[]> {
  return transition(
    app,
    "stop",
    Effect.gen(function* () {
      const failures: Failure[] = [];
      if (app.teardown) return failures;
      if (slot) {
        yield* afterSwaps(app);
        const family = app.family();
        const instances = [...app.live.values(), ...family.flatMap((member) => member.instances.list())];
        want(reaching(instances, declaredNeedsOf, (instance) => instance.slot === slot), "none");
        yield* inOrder(
          family.toReversed(),
          (member) => member.teardown ? undefined : stopWhere(member, isUnwanted, Exit.void, failures),
        );
        return failures;
      }

      const wasRunning = app.state === "running" || app.instances.list().some((instance) => instance.run);
      app.state = "stopping";
      for (const child of [...app.children].reverse()) failures.push(...yield* stopApp(child));
      app.wanted = "none";
      app.exceptions = undefined;
      yield* stopWhere(app, isUnwanted, Exit.void, failures) ?? Effect.void;
      if (!app.teardown) app.state = "stopped";
      if (wasRunning) yield* announce(app, "stopped", failures);
      return failures;
    }),
  );
}

/** Whether every bean that a start of `coverage` covers is running. */
export function isRunning(app: AppContainer, coverage: Wanted = app.covered): boolean {
  if (app.state !== "running" && app.state !== "stopped") return false;
  let any = false;
  for (const instance of app.instances.list()) {
    if (!instance.isCoveredBy(coverage) || instance.attempt?.kind === "demand") continue;
    if (instance.motion !== "running") return false;
    any = true;
  }
  // In the middle of a replacement, a bean may have no instance at all.
  for (const slot of app.root.swap ? app.slots.values() : []) {
    const { lifetime } = slot.definition;
    if (slot.swap && lifetime === "singleton" && isStartable(slot.definition) && !app.live.has(slot)) {
      return false;
    }
  }
  return any || app.state === "running";
}

/** A bean with no `start` or `stop` counts as running whenever it is built and wanted. */
export function isInstanceRunning(instance: Instance | undefined): boolean {
  if (instance?.state !== "ready") return false;
  return isStartable(instance.definition) ? instance.motion === "running" : instance.wanted !== "none";
}
