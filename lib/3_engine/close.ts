// The one way down, for apps, children, scopes and failed boots.

import * as Duration from "effect/Duration";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import * as Context from "effect/Context";
import * as Tracer from "effect/Tracer";
import type { ShutdownRequest } from "../1_definitions/app_types.ts";
import type { Failure } from "../1_definitions/errors.ts";
import { outsideScopes } from "./ambient.ts";
import type { Attempt } from "./attempt.ts";
import { Budget } from "./budget.ts";
import { releaseAll } from "./build.ts";
import { chore, type Outcome } from "./call.ts";
import { tooLate, tooLateToWait } from "./claim.ts";
import type { AppContainer, Container, ScopeContainer } from "./container.ts";
import { failuresOf, withoutFrames } from "./failures.ts";
import { after, awaited, type Done, hop, inOrder, spawn } from "./fibers.ts";
import { Instance } from "./instance.ts";
import { announce } from "./listeners.ts";
import { beginTransition, endTransition } from "./observe.ts";
import { closedFor, stopWhere } from "./running.ts";
import { walk } from "./walk.ts";

/** A stage returns nothing when it has nothing to do. */
type Stage = (app: AppContainer) => Effect.Effect<unknown> | undefined;

const APP_STAGES: readonly Stage[] = [
  (app) => void beginTransition(app, "close"),
  (app) => awaitAttempts(app, (attempt) => attempt.cancelled),
  (app) => announce(app, "closing", app.failures),
  closeChildren,
  stopAll,
  (app) => endScopes(app),
  endJobs,
  seal,
  (app) => awaited((done) => releaseWhere(app, (instance) => !isPlainLayer(instance), done)),
  // A tracer that came in a plain layer is about to go with it.
  (app) =>
    app.context !== app.baseContext && !Context.getOrUndefined(app.baseContext, Tracer.Tracer)
      ? endSpan(app)
      : undefined,
  (app) => awaited((done) => releaseWhere(app, isPlainLayer, done)),
  endJobs,
  endSpan,
  (app) => {
    app.state = "closed";
    return announce(app, "closed", app.failures);
  },
  forget,
];

/** Closes the scope, unless that has begun, and calls `done` once it is closed. */
export function closeScope(scope: ScopeContainer, exit: Outcome, done: Done): void {
  if (scope.exit) return scope.when(() => scope.state === "closed", done);
  scope.exit = exit._tag === "Success" && scope.failures.length > 0
    ? Exit.die(scope.failures[0].cause)
    : exit;
  scope.state = "closing";
  if (scope.use === "working") scope.use = "done";
  scope.changed();
  const finish = (): void => {
    scope.state = "closed";
    scope.borrowed = undefined;
    scope.forgetLive();
    scope.app.scopes.delete(scope);
    scope.changed();
    done();
  };
  const sealing = seal(scope);
  if (sealing === undefined && scope.instances.isEmpty) return finish();
  after(sealing, () => after(stopAll(scope), () => releaseWhere(scope, always, finish)));
}

/** Ends a scope under whoever is using it. Its beans see an interruption, so a transaction rolls back. */
export function cutScope(scope: ScopeContainer, done: Done): void {
  if (scope.exit === undefined) scope.use = "cut";
  closeScope(scope, Exit.interrupt(), done);
}

/** Begins the app's only teardown, unless it has begun, and returns it. */
export function closeApp(app: AppContainer, exit: Outcome = Exit.void): Fiber.Fiber<void> {
  const teardown = Effect.withFiber((fiber) => {
    app.teardown = fiber as Fiber.Fiber<void>;
    app.state = "closing";
    app.exit = exit;
    const { closeTimeout } = app.settings;
    const timer = closeTimeout === Infinity
      ? undefined
      : spawn(Effect.map(app.clock.sleep(Duration.millis(closeTimeout)), () => expire(app)));
    app.changed();
    // The turn is taken now, ahead of whatever the cancelled steps go on to ask for.
    const turn = spawn(app.transitions.take(Effect.andThen(hop, inOrder(APP_STAGES, (stage) => stage(app)))));
    cancelTransitions(app);
    return Effect.map(Fiber.join(turn), () => timer?.interruptUnsafe());
  });
  return app.teardown ?? outsideScopes(app, () => spawn(teardown));
}

export function shutdown(app: AppContainer, request: ShutdownRequest): void {
  if (app.state === "closed") return;
  const { exitCode, cause } = request;
  // The first code and the first cause stand.
  app.request = {
    ...exitCode !== undefined && { exitCode },
    ...cause !== undefined && { cause },
    ...app.request,
  };
  closeApp(app, cause === undefined ? Exit.void : Exit.die(cause));
}

export function cancelTransitions(app: AppContainer): void {
  for (const member of app.family()) {
    if (member.boot?.cancelled === false) {
      member.boot.abort(member.bootCutBy = app.request.cause ?? withoutFrames(closedFor("finish booting")));
    }
    for (const attempt of member.attempts.list()) {
      // A bean that is starting holds up its phase, whoever asked for it.
      const starting = attempt.kind === "transition" ||
        attempt.actors.some(({ call }) => call?.step === "start");
      if (starting) attempt.refuse(closedFor("go on starting"));
    }
  }
}

/** Gives up on everything that is pending, and waits for nothing from now on. */
export function expire(app: AppContainer): void {
  for (const member of app.family()) member.expired = true;
  for (const call of app.pendingCalls()) call.expire();
}

function awaitAttempts(
  container: Container,
  chosen: (attempt: Attempt) => boolean,
): Effect.Effect<void> | undefined {
  if (container.attempts.isEmpty) return;
  return inOrder(container.attempts.list(chosen), (attempt) => attempt.until(() => attempt.over));
}

/** Closes children or scopes side by side, the newest first, and takes over their failures. */
function closeEach<C extends Container>(
  app: AppContainer,
  containers: readonly C[],
  close: (container: C, done: Done) => void,
): Effect.Effect<void> {
  const nodes = containers.map((container, rank) => ({ container, rank, needs: [] }));
  const visit = ({ container }: typeof nodes[number], done: Done): void => {
    // A scope that was already closing reports to whoever closed it.
    const reported = container.exit === undefined || container.app !== app;
    close(container, () => {
      if (reported) app.failures.push(...container.failures);
      done();
    });
  };
  return awaited((done) => walk(nodes, "down", app.settings.concurrency, visit, done));
}

function closeChildren(app: AppContainer): Effect.Effect<void> | undefined {
  if (app.children.size === 0) return;
  const close = (child: AppContainer, done: Done): unknown =>
    closeApp(child, app.exit).addObserver(() => done());
  // Without the hop, each generation would go on closing on the stack of the one below it.
  return Effect.andThen(closeEach(app, [...app.children], close), hop);
}

const always = (): boolean => true;

function stopAll(container: Container): Effect.Effect<void> | undefined {
  container.wanted = "none";
  container.exceptions = undefined;
  return stopWhere(container, always, container.exit!, container.failures);
}

/** Waits for `work` within `releaseTimeout`, and reports to `failures` if that is not enough. */
export function awaitWork(
  app: AppContainer,
  failures: Failure[],
  work: Effect.Effect<unknown>,
): Effect.Effect<void> {
  const budget = new Budget(app.settings.releaseTimeout, "releaseTimeout");
  return Effect.map(chore(app, "app", "scope", budget, () => work), (outcome) => {
    if (outcome._tag === "Failure") failures.push(...failuresOf("app", "scope", outcome.cause));
  });
}

const endScopes = Effect.fnUntraced(function* (app: AppContainer) {
  const working = (): ScopeContainer[] => app.scopes.list((scope) => scope.use === "working");
  // New work is let in while the work that was in flight finishes, but a steady stream cannot hold the close up.
  const drain: Effect.Effect<void> = Effect.suspend(() => {
    const scopes = working();
    if (scopes.length === 0) return Effect.void;
    return Effect.flatMap(inOrder(scopes, (scope) => scope.until(() => scope.use !== "working")), () => {
      if (app.admits === "all") app.admits = "nested";
      return drain;
    });
  });
  if (working().length > 0) yield* awaitWork(app, app.failures, drain);
  app.admits = "nested";
  while (!app.scopes.isEmpty) yield* closeEach(app, app.scopes.list(), cutScope);
});

function endJobs(app: AppContainer): Effect.Effect<void> | undefined {
  if (app.jobs.size === 0) return;
  const jobs = [...app.jobs];
  app.jobs.clear();
  for (const job of jobs) job.interruptUnsafe();
  return awaitWork(app, app.failures, Fiber.awaitAll(jobs));
}

/** Builds nothing from here on, and sees the builds in flight rolled back. */
function seal(container: Container): Effect.Effect<void> | undefined {
  container.admits = "nothing";
  if (container.attempts.isEmpty) return;
  for (const attempt of container.attempts.list()) {
    const wanted = attempt.actors.find((actor) => actor instanceof Instance);
    attempt.refuse(
      wanted ? tooLate(container, wanted.name) : tooLateToWait(),
    );
  }
  return awaitAttempts(container, always);
}

const isPlainLayer = (instance: Instance): boolean => instance.rank < 0;

function releaseWhere(container: Container, chosen: (instance: Instance) => boolean, done: Done): void {
  const instances = container.instances.list((instance) => !instance.guestContext && chosen(instance));
  releaseAll(container, instances, undefined, container.failures, done);
}

function endSpan(app: AppContainer): undefined {
  endTransition(app, app.failures.length === 0 ? Exit.void : Exit.fail(app.failures[0].cause));
  app.traced = false;
}

/** Lets go of everything that could keep a bean alive, since the handle may be kept for ever. */
function forget(app: AppContainer): undefined {
  app.parent?.children.delete(app);
  app.slots.clear();
  app.forgetLive();
  app.listeners.clear();
  app.services = undefined;
  app.baseContext = app.context = Context.empty();
  app.settings = { ...app.settings, processors: [], phaseOf: undefined };
}
