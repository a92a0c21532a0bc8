// Starts and stops beans. Each operation sets which beans should run, and then starts or stops them phase by phase.

import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import { deadlineOf } from "../bean/deadlines.ts";
import { isStartable } from "../bean/definition.ts";
import { Phase } from "../bean/phase.ts";
import type { Settings } from "../bean/settings.ts";
import { asApp } from "../container/ambient.ts";
import { beginAttempt } from "../container/attempt.ts";
import { encloses } from "../container/container.ts";
import {
  awaitedNeed,
  dependenciesOf,
  isCovered,
  isHeld,
  localNeedsOf,
  needsOf,
} from "../container/instance.ts";
import type {
  AppContainer,
  Attempt,
  Container,
  Ending,
  Instance,
  Slot,
  StartLevel,
} from "../container/model.ts";
import { runStep } from "../container/runner.ts";
import { quote } from "../errors/describe.ts";
import { type Failure, WiringError } from "../errors/errors.ts";
import { type BuildError, closedFor, Failures } from "../errors/failures.ts";
import { dependenciesFirst, reaching } from "../graph/order.ts";
import { byPhase } from "../graph/phases.ts";
import { after, awaited, type Continuation, inOrder, spawn } from "../kernel/async.ts";
import type { AnyExit } from "../kernel/call.ts";
import { start } from "../steps/construct.ts";
import { stop } from "../steps/destroy.ts";
import { failTask } from "../steps/tasks.ts";
import { build } from "./build.ts";
import { settleOrder, walkInstances } from "./order.ts";
import { announce, announceStarted, inTransition, limitBoot } from "./transitions.ts";

const phaseOfInstance = (instance: Instance): number => instance.phase;

/** Starts, by phase, every instance that should be running and is not, and the children's beans that wait for those. */
export function startWanted(app: AppContainer, attempt: Attempt): Effect.Effect<void> {
  const active = new Set(
    app.instances.list((each) => each.shouldRun && each.isReady && each.state !== "running"),
  );
  attempt.include([...active]);
  const visit = (instance: Instance, done: Continuation): void =>
    instance.owner.slot.parent && !attempt.cancelled
      ? startApart(instance, done)
      : start(instance, attempt, () => after(resumeChildren(app, attempt, isWhollyFree), done));
  return inOrder(
    byPhase(active, localNeedsOf, phaseOfInstance, "up"),
    ([, members]) =>
      Effect.flatMap(
        awaited((done) => walkInstances(members, "up", visit, done, active)),
        () => resumeChildren(app, attempt) ?? Effect.void,
      ),
  );
}

type ChildFilter = (child: AppContainer) => boolean;

/**
 * Whether none of the child's beans waits for a parent's bean any more. Any other child waits for the end of the
 * parent's phase, so that the order in which its needs start does not upset its own phases.
 */
const isWhollyFree: ChildFilter = (child) =>
  child.instances.list(isHeld).every((held) => (awaitedNeed(held)?.container ?? child) === child);

/** A descendant of `app` that has a held bean which may start now. */
function resumableChild(app: AppContainer, isChosen: ChildFilter): AppContainer | undefined {
  return [...app.root.held].find((each) =>
    each.container !== app && encloses(app, each.container) && !each.container.app.isClosing &&
    each.state === "idle" && each.isReady && each.shouldRun && !awaitedNeed(each) &&
    isChosen(each.container.app)
  )?.container.app;
}

/**
 * Begins to start the held beans of the app's descendants, and returns the wait of `attempt` for that. Such a start is
 * the rest of a child's boot, so a failure closes the child. It also fails `attempt`.
 */
export function resumeChildren(
  app: AppContainer,
  attempt?: Attempt,
  isChosen: ChildFilter = () => true,
): Effect.Effect<unknown> | undefined {
  const next = (): AppContainer | undefined => resumableChild(app, isChosen);
  if (attempt?.cancelled || next() === undefined) return;
  const { lock } = app;
  const resuming = Effect.gen(function* () {
    if (lock) yield* lock.until(() => app.lock !== lock);
    for (let child = next(); child; child = next()) {
      const error = yield* errorOf(runStart(child, startHeld));
      if (!(error instanceof Failures)) continue;
      child.handle.shutdown({ cause: error.list[0].cause });
      if (attempt?.isOver === false && !lock) attempt.fail(error.list);
      else child.env.report(error.list);
    }
  });
  const fiber = asApp(app, () => spawn(resuming));
  // The replacement that holds the lock may be waiting for `attempt`, so `attempt` must not wait for the lock.
  return attempt && !lock ? runStep(app, "app", "boot", attempt, () => Fiber.await(fiber)) : undefined;
}

const startHeld = Effect.fnUntraced(function* (app: AppContainer, attempt: Attempt) {
  if (app.instances.list(isHeld).length === 0) return;
  const clearTimer = limitBoot(app, attempt);
  yield* startWanted(app, attempt);
  clearTimer();
  if (!attempt.cancelled && app.state === "running") yield* announceStarted(app, attempt);
});

/** For a start that has failed: stops the children's beans that need what it is about to stop, and holds them back. */
function holdChildren(app: AppContainer, ending: Ending): Effect.Effect<void> {
  const children = app.family().slice(1);
  const isUndone: Filter = (each) => each.container === app && isCovered(each, "auto") && !each.shouldRun;
  const users = reaching(children.flatMap(({ instances }) => instances.list()), needsOf, isUndone);
  const isUser: Filter = (each) => users.has(each);
  return inOrder(children.reverse(), (child) => {
    const begun = child.instances.list((each) => isUser(each) && each.onStop && !each.isPinned);
    const hold = (): void => begun.forEach((each) => each.isReady && each.holdBack());
    return Effect.map(stopWhere(child, isUser, ending) ?? Effect.void, hold);
  });
}

const errorOf = (start: Effect.Effect<void, BuildError>): Effect.Effect<BuildError | undefined> =>
  Effect.match(start, { onFailure: (error) => error, onSuccess: () => undefined });

/** Starts a tenant's instance in a separate attempt, so that its failure does not fail the app's start. */
function startApart(instance: Instance, done: Continuation): void {
  const attempt = beginAttempt(instance.container, "transition");
  attempt.include([instance]);
  start(instance, attempt, () => {
    attempt.end();
    if (attempt.cancelled && !attempt.refusal) failTask(instance, instance.onStop!, attempt.failures);
    done();
  });
}

type Filter = (instance: Instance) => boolean;

const unlessPinned: Filter = (instance) => !instance.isPinned;

/**
 * A filter for one pass of stops. It skips each instance that scopes are using, and then all that the instance
 * needs.
 */
export function unlessInUse(): Filter {
  const spared = new Set<Instance>();
  return (instance) => {
    if (!spared.has(instance) && instance.isInUse) {
      for (const need of dependenciesFirst([instance], dependenciesOf)) spared.add(need);
    }
    return !spared.has(instance);
  };
}

/**
 * Stops the chosen instances by phase, and returns `undefined` if there is nothing to stop. `mayStop` is called
 * when an instance's turn comes, because scopes may have started or finished using the instance by then.
 */
export function stopWhere(
  container: Container,
  chosen: Filter,
  ending: Ending,
  mayStop: Filter = unlessPinned,
): Effect.Effect<void> | undefined {
  const begun = container.instances.list((instance) => instance.onStop && chosen(instance));
  if (begun.length === 0) return;
  settleOrder(container.instances.list());
  // The cleanups of failed starts run first, in their own pass. Those beans are not running, so their phases must
  // not affect the other beans.
  const failed = new Set(begun.filter(({ state }) => state === "startFailed"));
  const running = new Set(begun.filter((instance) => !failed.has(instance)));
  return inOrder(
    [failed, running],
    (active) => stopByPhase(container.app.env.settings, active, ending, mayStop),
  );
}

/** Stops the servers, and the beans that must stop before them because of a phase or a dependency. */
export function stopServers(app: AppContainer, ending: Ending): Effect.Effect<void> | undefined {
  const servers = app.servers();
  if (servers.length === 0) return;
  // A server may have been given a lower phase. Every phase above that one must still stop before it.
  const least = Math.min(Phase.server, ...servers.map(({ phase }) => phase + 1));
  const isEarly = (each: Instance): boolean =>
    servers.includes(each) || (!!each.onStop && each.phase >= least);
  const early = reaching(app.instances.list(), localNeedsOf, isEarly);
  return stopWhere(app, (instance) => early.has(instance), ending);
}

function stopByPhase(
  settings: Settings,
  active: ReadonlySet<Instance>,
  ending: Ending,
  mayStop: Filter,
): Effect.Effect<void> {
  return inOrder(byPhase(active, localNeedsOf, phaseOfInstance, "down"), ([phase, members]) => {
    const deadline = deadlineOf(
      settings,
      "stop",
      phase,
      (cause) => ending.failures.push({ bean: "app", step: "stop", cause }),
    );
    const visit = (instance: Instance, done: Continuation): void =>
      mayStop(instance) ? stop(instance, ending, done, deadline) : done();
    return awaited((done) => walkInstances(members, "down", visit, done, active));
  });
}

const stopUnwanted = (app: AppContainer, exit: AnyExit, failures: Failure[]): Effect.Effect<void> =>
  stopWhere(app, (instance) => !instance.shouldRun, { exit, failures }) ?? Effect.void;

/** Sets the start level of each of `instances` that is in `app`. This overrides the level of the whole app. */
function makeExceptions(app: AppContainer, instances: Iterable<Instance>, level: StartLevel): void {
  // Drops the slots of released tenants, which this map would otherwise keep in memory.
  const alive = new Set(app.instances.list().map(({ slot }) => slot));
  const exceptions = new Map(
    [...app.target.exceptions ?? []].filter(([slot]) => !slot.parent || alive.has(slot)),
  );
  for (const { container, owner } of instances) if (container === app) exceptions.set(owner.slot, level);
  app.aimAt({ ...app.target, exceptions });
}

/** Waits until a replacement in another app of the family has ended, because it may have locked this app's beans. */
function untilUnlocked(app: AppContainer): Effect.Effect<void> {
  return Effect.suspend(() => {
    const { lock } = app;
    if (lock === undefined || lock.waitsFor(app)) return Effect.void;
    return Effect.andThen(lock.until(() => app.lock !== lock), untilUnlocked(app));
  });
}

/** Starts the whole app and then its children, or one bean and what it needs. */
export function startApp(app: AppContainer, slot?: Slot): Effect.Effect<void, BuildError> {
  return runStart(app, (_, attempt, woken) =>
    Effect.gen(function* () {
      const needed = slot && dependenciesFirst(yield* build([slot], attempt), needsOf);
      if (app.parent) refuseIfHeld(app, needed ?? coveredBy(app, "all"), attempt);
      if (attempt.cancelled) return;
      if (needed === undefined) return yield* startWhole(app, attempt, woken);
      makeExceptions(app, needed, "all");
      yield* startWanted(app, attempt);
    }));
}

/** Refuses the attempt if one of `instances` would have to wait for a parent's bean. */
function refuseIfHeld(app: AppContainer, instances: readonly Instance[], attempt: Attempt): void {
  for (const instance of instances) {
    if (instance.container !== app || instance.state === "running" || !isCovered(instance, "all")) continue;
    const need = awaitedNeed(instance);
    if (need === undefined || need.container === app) continue;
    const problem = `it needs ${
      quote(need.name)
    } of a parent app, which is not running. Start that bean first`;
    return attempt.refuse(new WiringError(`start ${quote(instance.name)}`, [problem]));
  }
}

/** Runs `start` as a transition. If it fails, the app and the children in `woken` go back to how they were. */
function runStart(
  app: AppContainer,
  start: (app: AppContainer, attempt: Attempt, woken: AppContainer[]) => Effect.Effect<void>,
): Effect.Effect<void, BuildError> {
  const starting = Effect.gen(function* () {
    if (app.isClosing) return yield* Effect.fail(closedFor("start", app.root.closeReason));
    const attempt = beginAttempt(app, "transition");
    while (app.lock?.waitsFor(app) === false && !attempt.cancelled) {
      yield* runStep(app, "app", "boot", attempt, () => untilUnlocked(app));
    }
    const { state, target } = app;
    const woken: AppContainer[] = [];
    if (!attempt.cancelled) yield* start(app, attempt, woken);

    // If the app is closing, the close stops these beans instead, so that all beans stop in the order of their
    // phases.
    if (attempt.cancelled && !app.isClosing) {
      for (const child of woken.toReversed()) attempt.failures.push(...yield* stopApp(child));
      app.aimAt(target);
      yield* holdChildren(app, { exit: Exit.die(attempt.reason), failures: attempt.failures });
      yield* stopUnwanted(app, Exit.die(attempt.reason), attempt.failures);
      app.moveTo(state === "running" ? "running" : "stopped");
    }
    attempt.end();
    if (attempt.cancelled) return yield* Effect.fail(attempt.error);
  });
  return inTransition(app, "start", starting);
}

/**
 * Starts the app and then its children. Adds each child that was stopped to `woken`, so that a failure can stop it
 * again.
 */
const startWhole = Effect.fnUntraced(
  function* (app: AppContainer, attempt: Attempt, woken: AppContainer[]): Effect.fn.Return<void> {
    const wasRunning = isRunning(app, "all");
    if (app.state === "stopped") app.moveTo("starting");
    app.aimAt({ level: "all", covered: "all" });
    yield* startWanted(app, attempt);
    for (const child of [...app.children]) {
      if (attempt.cancelled) return;
      const wasStopped = child.state === "stopped";
      const error = yield* errorOf(runStart(child, startWhole));
      if (error instanceof Failures) attempt.fail(error.list);
      else if (wasStopped) woken.push(child);
    }
    if (attempt.cancelled) return;
    app.moveTo("running");
    if (!wasRunning) yield* announceStarted(app, attempt);
  },
);

/** Stops the servers, the children and then the rest, or one bean and what needs it, in children too. */
export function stopApp(app: AppContainer, slot?: Slot): Effect.Effect<readonly Failure[]> {
  const stopping = Effect.gen(function* () {
    const failures: Failure[] = [];
    if (app.teardown) return failures;
    if (slot) {
      yield* untilUnlocked(app);
      const family = app.family();
      const instances = family.flatMap((member) => member.instances.list());
      const users = reaching(
        [app.live(slot) ?? [], instances].flat(),
        needsOf,
        (each) => each.slot === slot,
      );
      for (const member of family) makeExceptions(member, users, "none");
      for (const member of family.toReversed()) {
        if (!member.teardown) yield* stopUnwanted(member, Exit.void, failures);
      }
      return failures;
    }

    const wasRunning = app.state === "running" || app.instances.list().some((instance) => instance.onStop);
    app.moveTo("stopping");
    yield* stopServers(app, { exit: Exit.void, failures }) ?? Effect.void;
    for (const child of [...app.children].reverse()) failures.push(...yield* stopApp(child));
    app.aimAt({ level: "none", covered: app.target.covered });
    yield* stopUnwanted(app, Exit.void, failures);
    app.moveTo("stopped");
    if (wasRunning) yield* announce(app, "stopped", failures);
    return failures;
  });
  return inTransition(app, "stop", stopping);
}

const coveredBy = (app: AppContainer, level: StartLevel): Instance[] =>
  app.instances.list((each) =>
    isCovered(each, level) && each.attempt?.kind !== "demand" && !each.owner.slot.parent
  );

/** The beans that a start at `level` covers, and that are not running. Under a lock, one may have no instance. */
export function notRunning(app: AppContainer, level: StartLevel = app.target.covered): (Instance | Slot)[] {
  const unbuilt = [...app.lock ? app.slots.values() : []].filter((slot) =>
    slot.lock && slot.definition.lifetime === "singleton" && isStartable(slot.definition) && !app.live(slot)
  );
  return [...coveredBy(app, level).filter(({ state }) => state !== "running"), ...unbuilt];
}

export function isRunning(app: AppContainer, level: StartLevel = app.target.covered): boolean {
  const runs = app.state === "running" || (app.state === "stopped" && coveredBy(app, level).length > 0);
  return runs && notRunning(app, level).length === 0;
}

/** A bean with no `start` or `stop` counts as running whenever it is built and wanted. */
export function isInstanceRunning(instance: Instance | undefined): boolean {
  if (!instance?.isReady || instance.state === "absent") return false;
  return isStartable(instance.definition) ? instance.state === "running" : instance.startLevel !== "none";
}
