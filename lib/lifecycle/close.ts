// The close sequence, which apps, child apps, scopes and failed boots all use.

import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import { outsideScopes } from "../container/ambient.ts";
import { busyRunners } from "../container/app.ts";
import { untilOver } from "../container/attempt.ts";
import { tooLate } from "../container/container.ts";
import type { AppContainer, Container, Instance, ScopeContainer, StartTarget } from "../container/model.ts";
import { closedFor } from "../errors/failures.ts";
import { after, awaited, type Continuation, inOrder, inTurn, nextMicrotask, spawn } from "../kernel/async.ts";
import { type AnyExit, withoutFrames } from "../kernel/call.ts";
import { walk } from "../kernel/walk.ts";
import type { ShutdownRequest } from "../types/app.ts";
import { releaseAll, tooLateToWait } from "./build.ts";
import { forgetServices } from "./jobs.ts";
import { stopServers, stopWhere, unlessInUse } from "./running.ts";
import { announce, awaitWork } from "./transitions.ts";

type Stage<C = Container> = (container: C, done: Continuation) => void;

/** A stage that only apps run. `inApp` returns `undefined` when there is nothing to wait for. */
interface AppStage {
  readonly inApp: (app: AppContainer) => Effect.Effect<unknown> | undefined | void;
}

const STAGES: readonly (Stage | AppStage)[] = [
  { inApp: (app) => app.env.beginSpan("close", app.parent?.env) },
  awaitCancelled,
  { inApp: (app) => announce(app, "closing", app.failures) },
  { inApp: (app) => stopServers(app, app) },
  { inApp: closeChildren },
  stopAll,
  { inApp: endScopes },
  { inApp: endJobs },
  endBuilds,
  { inApp: (app) => stopWhere(app, always, app, always) },
  (container, done) => releaseWhere(container, isListed, done),
  { inApp: (app) => app.env.endAddedTracer(exitOfClose(app)) },
  { inApp: (app) => awaited((done) => releaseWhere(app, always, done)) },
  { inApp: endJobs },
  { inApp: (app) => app.env.endSpan(exitOfClose(app)) },
  (container, done) => done(container.endClose()),
  { inApp: (app) => announce(app, "closed", app.failures) },
  { inApp: forget },
];

const SCOPE_STAGES = STAGES.filter((stage) => typeof stage === "function");

/** Closes the scope, unless that has begun, and calls `done` once it is closed. */
export function closeScope(scope: ScopeContainer, exit: AnyExit, done: Continuation): void {
  if (scope.exit) {
    scope.when(() => scope.state === "closed", done);
    return;
  }
  scope.beginClose(exit);
  // Nothing new is built in a scope that is closing, even while its beans stop.
  refuseBuilds(scope);
  let index = 0;
  inTurn(() => SCOPE_STAGES[index++], (stage, next) => stage(scope, next), done);
}

/** Closes a scope that may still be in use. Its beans see an interruption, so a transaction rolls back. */
export function abortScope(scope: ScopeContainer, done: Continuation): void {
  if (scope.exit === undefined) scope.abort();
  closeScope(scope, Exit.interrupt(), done);
}

/** Starts the app's close, unless it has already started, and returns its fiber. */
export function closeApp(app: AppContainer, exit: AnyExit = Exit.void): Fiber.Fiber<void> {
  const stages = inOrder(
    STAGES,
    (stage) =>
      typeof stage === "function" ? awaited((done) => stage(app, done)) : stage.inApp(app) ?? undefined,
  );
  const teardown = Effect.withFiber((fiber) => {
    app.beginClose(exit, fiber as Fiber.Fiber<void>);
    const disarm = app.env.timers.after(app.env.settings.closeTimeout, () => expire(app));
    // The close joins the queue first, ahead of any transition that the cancelled steps ask for.
    const turn = spawn(app.transitions.run(Effect.andThen(nextMicrotask, stages)));
    cancelTransitions(app);
    return Effect.map(Fiber.join(turn), disarm);
  });
  return app.teardown ?? outsideScopes(app, () => spawn(teardown));
}

export function shutdown(app: AppContainer, request: ShutdownRequest): void {
  if (app.state === "closed") return;
  app.noteRequest(request);
  closeApp(app, request.cause === undefined ? Exit.void : Exit.die(request.cause));
}

const closeRequests = new WeakSet<object>();

/** Whether a boot that failed with `cause` was only cancelled by a request to close. */
export const wasCancelledByClose = (app: AppContainer, cause: unknown): boolean =>
  cause !== undefined && (cause === app.request.cause || closeRequests.has(cause as object));

export function cancelTransitions(app: AppContainer): void {
  for (const member of app.family().filter((each) => each === app || each.isClosing)) {
    if (member.boot?.cancelled === false) {
      const closed = withoutFrames(closedFor("finish booting"));
      closeRequests.add(closed);
      member.boot.abort(app.request.cause ?? closed);
    }
    for (const attempt of member.attempts.list()) {
      // A bean that is starting would delay the stop of its phase, so even a lazy build is refused. A pinned bean
      // is the exception, because it is stopped later anyway.
      const starting = attempt.kind === "transition" ||
        attempt.instances.some(({ state, isPinned }) => state === "starting" && !isPinned);
      if (starting) attempt.refuse(closedFor("go on starting"));
    }
  }
}

/** Abandons every pending call, and waits for no later call. This is what happens at `closeTimeout`. */
export function expire(app: AppContainer): void {
  for (const member of app.family()) member.env.expire();
  for (const call of busyRunners(app).map(({ call }) => call!)) call.expire();
}

/** Closes child apps or scopes concurrently, the newest first, and adds their failures to those of `app`. */
function closeEach<C extends Container>(
  app: AppContainer,
  containers: readonly C[],
  close: Stage<C>,
): Effect.Effect<void> {
  const nodes = containers.map((container, rank) => ({ container, rank }));
  const visit = ({ container }: typeof nodes[number], done: Continuation): void => {
    // A scope that was already closing reports to whoever closed it.
    const reported = container.kind === "app" || container.exit === undefined;
    close(container, () => {
      if (reported) app.failures.push(...container.failures);
      done();
    });
  };
  const route = { nodes, direction: "down", needsOf: () => [] } as const;
  return awaited((done) => walk(route, app.env.settings.concurrency, visit, done));
}

function closeChildren(app: AppContainer): Effect.Effect<void> | undefined {
  if (app.children.size === 0) return;
  app.spreadClose();
  cancelTransitions(app);
  const close: Stage<AppContainer> = (child, done) => closeApp(child, app.exit).addObserver(() => done());
  // The microtask resets the stack, which would otherwise grow with each level of child apps.
  return Effect.andThen(closeEach(app, [...app.children], close), nextMicrotask);
}

const STOPPED: StartTarget = { level: "none", covered: "auto" };

function stopAll(container: Container, done: Continuation): void {
  container.aimAt(STOPPED);
  after(stopUnused(container), done);
}

const stopUnused = (container: Container): Effect.Effect<void> | undefined =>
  stopWhere(container, always, container, container.kind === "app" ? unlessInUse() : always);

/** Stops the beans that scopes were using, as soon as those scopes have ended. Other scopes may wait for that stop. */
function stopOnceUnused(app: AppContainer): Effect.Effect<void> {
  const pinned = app.instances.list(({ isPinned, owner, slot }) => isPinned && owner.slot === slot);
  const unpinned = inOrder(pinned, (instance) => instance.until(() => !instance.isPinned));
  return Effect.flatMap(unpinned, () => stopUnused(app) ?? Effect.void);
}

function endScopes(app: AppContainer): Effect.Effect<void> {
  const isWorking = (scope: ScopeContainer): boolean => scope.state === "working";
  // New scopes may open until the first batch has finished. After that only nested scopes may, so that a steady
  // stream of work cannot delay the close for ever.
  const drain: Effect.Effect<void> = Effect.suspend(() => {
    const scopes = app.scopes.list(isWorking);
    if (scopes.length === 0) return Effect.void;
    return Effect.flatMap(inOrder(scopes, (scope) => scope.until(() => !isWorking(scope))), () => {
      app.admitOnly("nested");
      return drain;
    });
  });
  return Effect.gen(function* () {
    const stopping = spawn(stopOnceUnused(app));
    if (app.scopes.list(isWorking).length > 0) yield* awaitWork(app, app.failures, drain);
    app.admitOnly("nested");
    while (!app.scopes.isEmpty) yield* closeEach(app, app.scopes.list(), abortScope);
    yield* Fiber.join(stopping);
  });
}

function endJobs(app: AppContainer): Effect.Effect<void> | undefined {
  if (app.jobs.size === 0) return;
  const jobs = [...app.jobs];
  app.jobs.clear();
  for (const job of jobs) job.interruptUnsafe();
  return awaitWork(app, app.failures, Fiber.awaitAll(jobs));
}

function refuseBuilds(container: Container): void {
  container.admitOnly("nothing");
  if (container.attempts.isEmpty) return;
  for (const attempt of container.attempts.list()) {
    const [wanted] = attempt.instances;
    attempt.refuse(wanted ? tooLate(container, wanted.name) : tooLateToWait());
  }
}

/** Refuses new builds, and waits until the builds in progress have been rolled back. */
function endBuilds(container: Container, done: Continuation): void {
  refuseBuilds(container);
  awaitCancelled(container, done);
}

function awaitCancelled({ attempts }: Container, done: Continuation): void {
  after(attempts.isEmpty ? undefined : untilOver(attempts.list((attempt) => attempt.cancelled)), done);
}

function always(): boolean {
  return true;
}

function isListed(instance: Instance): boolean {
  return instance.rank >= 0;
}

/** Skips nested instances, which are released by the instance that contains them. */
function releaseWhere(
  container: Container,
  chosen: (instance: Instance) => boolean,
  done: Continuation,
): void {
  if (container.instances.isEmpty) return done();
  releaseAll(
    container.instances.list((instance) => !instance.context && chosen(instance)),
    container,
    done,
  );
}

function exitOfClose({ failures }: AppContainer): AnyExit {
  return failures.length === 0 ? Exit.void : Exit.fail(failures[0].cause);
}

function forget(app: AppContainer): void {
  app.forget();
  forgetServices(app);
}
