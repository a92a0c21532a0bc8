import * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import { asApp } from "../container/ambient.ts";
import { beginAttempt } from "../container/attempt.ts";
import type { AppContainer, Attempt, Container, Ending, Instance, Slot } from "../container/model.ts";
import { runStep } from "../container/runner.ts";
import { ClosedError } from "../errors/errors.ts";
import { type BuildError, Failures, isRefusal } from "../errors/failures.ts";
import { dependenciesFirst } from "../graph/order.ts";
import { after, awaited, type Continuation, exitOf, spawn } from "../kernel/async.ts";
import { IS_WORKERD } from "../kernel/runtime.ts";
import { construct } from "../steps/construct.ts";
import { release } from "../steps/destroy.ts";
import { Claim, isAbandoned } from "./claim.ts";
import { refuseCycle } from "./deadlock.ts";
import { settleOrder, walkInstances } from "./order.ts";

type Built = readonly Instance[];
export type BuildResult = Exit.Exit<Built, BuildError>;

export const tooLateToWait = (): ClosedError =>
  new ClosedError(
    "Cannot go on waiting for a bean: the app or scope is closing. Finish using beans before it closes",
  );

/** Builds `slots` and their needs. The instances are usable only if `attempt` has not been cancelled. */
export const build = (slots: readonly Slot[], attempt: Attempt): Effect.Effect<Built> =>
  awaited((done) => buildFor(attempt.container, slots, attempt, done));

/** Like `build`, with a callback. A lock uses `asker` to decide whether the build must wait. */
export function buildFor(
  asker: Container,
  slots: readonly Slot[],
  attempt: Attempt,
  done: Continuation<Built>,
): void {
  if (attempt.cancelled) return done([]);
  let claim: Claim;
  try {
    claim = new Claim(slots, attempt, asker);
  } catch (error) {
    if (!isRefusal(error)) throw error;
    attempt.refuse(error);
    return done([]);
  }
  if (claim.isBlocked) {
    const askAgain = (): void => buildFor(asker, slots, attempt, done);
    // In workerd, the wait may end inside another request. Only a promise resumes in the asker's own request.
    return IS_WORKERD ? void exitOf(spawn(unblock(claim))).then(askAgain) : after(unblock(claim), askAgain);
  }

  const { fresh, roots } = claim;
  const finish = (): void => {
    for (const instance of fresh) instance.leaveAttempt();
    done(roots);
  };
  constructAll(fresh, attempt, () => {
    // A failed boot is not rolled back here, because the app's close releases its beans.
    if (attempt.cancelled && attempt !== attempt.container.app.boot) rollBack(fresh, attempt, finish);
    else finish();
  });
}

function constructAll(instances: Built, attempt: Attempt, done: Continuation): void {
  walkInstances(instances, "up", (instance, next) => construct(instance, attempt, next), done);
}

/** Builds `slots` in a new attempt of the kind "demand". */
export function demand(
  container: Container,
  slots: readonly Slot[],
  asker: Container,
  requester: Attempt["requester"],
  done: Continuation<BuildResult>,
): void {
  const attempt = beginAttempt(container, "demand", requester);
  buildFor(asker, slots, attempt, (roots) => {
    attempt.end();
    done(attempt.cancelled ? Exit.fail(attempt.error) : Exit.succeed(roots));
  });
}

/**
 * Starts work in another app, and returns an Effect that waits for it. If that wait is interrupted, the work goes
 * on, and its failures are reported to `app`.
 */
export function runInOtherApp<A>(
  app: AppContainer,
  work: Effect.Effect<A, BuildError>,
): Effect.Effect<A, BuildError> {
  const fiber = spawn(work);
  const reportTheEnd = (): unknown =>
    fiber.addObserver((exit) => {
      const error = exit._tag === "Failure" && Cause.squash(exit.cause);
      if (error instanceof Failures) app.env.report(error.list);
    });
  return Effect.onInterrupt(Fiber.join(fiber), () => Effect.sync(reportTheEnd));
}

export function releaseAll(instances: Built, ending: Ending, done: Continuation): void {
  settleOrder(instances);
  walkInstances(instances, "down", (instance, next) => release(instance, ending, next), done);
}

/** Releases the instances that are not ready, and their transients. A ready lazy bean stays: it may be in use. */
function rollBack(fresh: Built, attempt: Attempt, done: Continuation): void {
  const { error, failures, refusal } = attempt;
  if (error instanceof Failures) { for (const instance of attempt.culprits()) instance.blame(error); }
  const unready = fresh.filter(({ owner }) => !owner.isReady);
  releaseAll(unready, { exit: Exit.die(refusal ?? failures[0].cause), failures }, done);
}

/**
 * Builds `instance` now, outside the `concurrency` limit. The hook that waits for it counts towards that limit, so
 * the build might otherwise never get its turn.
 */
function expedite(instance: Instance): void {
  const { attempt, container } = instance;
  if (attempt === undefined || container.app.env.settings.concurrency === Infinity) return;
  const unready = dependenciesFirst(
    [instance],
    ({ needs }) => needs.filter((need) => need.attempt === attempt),
  );
  const run = (): void => constructAll(unready, attempt, () => {});
  if (container.kind === "app") asApp(container, run);
  else run();
}

/** Waits for whatever blocks a claim. If the wait fails, the claim's attempt fails too. */
function unblock({ attempt, asker, roots, inFlight = [], foreign, lock }: Claim): Effect.Effect<void> {
  const { container, requester } = attempt;
  const waits = inFlight.map((instance): Effect.Effect<unknown, BuildError> =>
    Effect.flatMap(
      instance.until(() => instance.isReady || isAbandoned(instance)),
      // Waiters share the instance's own failure. If its build was only cancelled, they try to build it themselves.
      () => instance.failures ? Effect.fail(instance.failures) : Effect.void,
    )
  );
  attempt.blockOn(roots);
  if (requester && inFlight.length > 0) {
    inFlight.forEach(expedite);
    waits.unshift(refuseCycle(attempt));
  }
  if (lock) waits.push(lock.until(() => !lock.blocks(asker)));
  else if (foreign) {
    const { home } = foreign[0];
    const slots = foreign.filter((slot) => slot.home === home);
    const building = Effect.callback<Built, BuildError>((resume) =>
      demand(home, slots, asker, requester && attempt, resume)
    );
    waits.unshift(asApp(home, () => runInOtherApp(home, building)));
  }
  const waiting = runStep(container, "app", "boot", attempt, () => Effect.all(waits, { discard: true }));
  return Effect.map(waiting, (exit) => {
    attempt.blockOn([]);
    if (exit._tag === "Success" || attempt.cancelled) return;
    const error = Cause.squash(exit.cause);
    if (error instanceof Failures) attempt.fail(error.list);
    else attempt.refuse(isRefusal(error) ? error : tooLateToWait());
  });
}
