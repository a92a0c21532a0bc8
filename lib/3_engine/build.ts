import * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import { quote } from "../1_definitions/describe.ts";
import { type Failure, WiringError } from "../1_definitions/errors.ts";
import { dependenciesFirst } from "../2_graph/order.ts";
import { outsideScopes } from "./ambient.ts";
import { Attempt } from "./attempt.ts";
import { type Call, chore, type Outcome } from "./call.ts";
import { type Claim, claim, isAbandoned, tooLateToWait } from "./claim.ts";
import type { AppContainer, Container, Slot } from "./container.ts";
import { isRefusal, Setback, type Trouble } from "./failures.ts";
import { after, awaited, type Done, spawn } from "./fibers.ts";
import type { Instance } from "./instance.ts";
import { cycleThrough } from "./lookups.ts";
import { emitFailures } from "./observe.ts";
import { construct, release } from "./steps.ts";
import { walk } from "./walk.ts";

type Built = readonly Instance[];
export type Demanded = Exit.Exit<Built, Trouble>;

/** Builds `slots` and what they need. The instances are good unless `attempt` ends up cancelled. */
export const build = (slots: readonly Slot[], attempt: Attempt): Effect.Effect<Built> =>
  awaited((done) => buildFor(attempt.container, slots, attempt, done));

function buildFor(asker: Container, slots: readonly Slot[], attempt: Attempt, done: Done<Built>): void {
  if (attempt.cancelled) return done([]);
  let claimed: Claim;
  try {
    claimed = claim(slots, attempt, asker);
  } catch (error) {
    if (!isRefusal(error)) throw error;
    attempt.refuse(error);
    return done([]);
  }
  if (claimed.blocked) {
    attempt.blockedOn = claimed.roots;
    return after(unblock(claimed, attempt, asker), () => {
      attempt.blockedOn = [];
      buildFor(asker, slots, attempt, done);
    });
  }

  const { fresh, roots } = claimed;
  const { app } = attempt.container;
  const finish = (): void => {
    for (const instance of fresh) {
      instance.attempt = undefined;
      instance.changed();
    }
    done(roots);
  };
  // A failed boot is left as it is, to take the same way down as a close.
  const settle = (): void =>
    attempt.cancelled && attempt !== app.boot ? rollBack(fresh, attempt, finish) : finish();
  walk(fresh, "up", app.settings.concurrency, (instance, done) => construct(instance, attempt, done), settle);
}

/** Builds on demand, in an attempt of its own. */
export function demand(
  container: Container,
  slots: readonly Slot[],
  asker: Container,
  done: Done<Demanded>,
  requester?: Call | Attempt,
): void {
  const attempt = new Attempt(container, "demand", requester);
  buildFor(asker, slots, attempt, (roots) => {
    attempt.end();
    done(attempt.cancelled ? Exit.fail(attempt.trouble) : Exit.succeed(roots));
  });
}

export const obtain = (
  container: Container,
  slots: readonly Slot[],
  asker: Container = container,
  requester?: Call | Attempt,
): Effect.Effect<Built, Trouble> =>
  Effect.callback((resume) => demand(container, slots, asker, resume, requester));

/**
 * Begins work in another app, and returns the wait for it. The work goes on if the wait is given up, and then
 * what fails in it is told to that app's `onEvent`.
 */
export function commission<A>(app: AppContainer, work: Effect.Effect<A, Trouble>): Effect.Effect<A, Trouble> {
  const fiber = spawn(work);
  return Effect.onInterrupt(Fiber.join(fiber), () =>
    Effect.sync(() =>
      fiber.addObserver((exit) => {
        const trouble = exit._tag === "Failure" && Cause.squash(exit.cause);
        if (trouble instanceof Setback) emitFailures(app, trouble.failures);
      })
    ));
}

export function releaseAll(
  container: Container,
  instances: readonly Instance[],
  exit: Outcome | undefined,
  failures: Failure[],
  done: Done,
): void {
  walk(
    instances,
    "down",
    container.app.settings.concurrency,
    (instance, done) => release(instance, exit === undefined ? container.exit! : exit, failures, done),
    done,
  );
}

/** Releases what is not ready, with its transients. A lazy bean that did get ready stays: others may have it. */
function rollBack(fresh: readonly Instance[], attempt: Attempt, done: Done): void {
  const { trouble } = attempt;
  if (trouble instanceof Setback) {
    for (const instance of attempt.dependentsOfCulprit()) instance.setback = trouble;
  }
  const doomed = fresh.filter(({ owner }) => owner.state !== "ready");
  const exit = Exit.die(attempt.refusal ?? attempt.failures[0].cause);
  releaseAll(attempt.container, doomed, exit, attempt.failures, done);
}

/** A hook that waits for a bean holds a place under `concurrency`, so that bean is built in the hook's stead. */
function expedite(instance: Instance): void {
  const { attempt, container: { app } } = instance;
  const { concurrency } = app.settings;
  if (attempt === undefined || concurrency === Infinity) return;
  const unready = dependenciesFirst(
    [instance],
    ({ needs }) => needs.filter((need) => need.attempt === attempt),
  );
  const run = (): void =>
    walk(unready, "up", concurrency, (each, done) => construct(each, attempt, done), () => {});
  if (instance.container === app) outsideScopes(app, run);
  else run();
}

/** A hook that returns without awaiting what it asked for is in no cycle, so it is given a turn to do that. */
function refuseCycle(attempt: Attempt): Effect.Effect<void, Trouble> {
  return Effect.flatMap(Effect.yieldNow, () => {
    const names = cycleThrough(attempt);
    if (names === undefined) return Effect.void;
    return Effect.fail(
      new WiringError(`resolve ${quote(names[1])}`, [
        `there is a cycle: ${names.join(" -> ")}, since a hook of ${quote(names[0])} waits for it. ` +
        `Resolve it when it is used, or move what they share into a bean of its own`,
      ]),
    );
  });
}

function unblock(
  { inFlight = [], foreign, swap }: Claim,
  attempt: Attempt,
  asker: Container,
): Effect.Effect<void> {
  const waits = inFlight.map((instance): Effect.Effect<unknown, Trouble> =>
    Effect.flatMap(
      instance.until(() => instance.state === "ready" || isAbandoned(instance)),
      // Those who waited share a failure. If it was only cancelled for another's sake, they try it themselves.
      () => instance.setback ? Effect.fail(instance.setback) : Effect.void,
    )
  );
  if (attempt.asker && inFlight.length > 0) {
    inFlight.forEach(expedite);
    if (cycleThrough(attempt)) waits.unshift(refuseCycle(attempt));
  }
  if (swap) waits.push(swap.until(() => !swap.blocks(asker) || swap.stage === "over"));
  else if (foreign) {
    const { home } = foreign[0];
    const slots = foreign.filter((slot) => slot.home === home);
    waits.unshift(
      outsideScopes(home, () => commission(home, obtain(home, slots, asker, attempt.asker && attempt))),
    );
  }
  return Effect.map(
    chore(attempt.container, "app", "boot", attempt, () => Effect.all(waits, { discard: true })),
    (outcome) => {
      if (outcome._tag === "Success" || attempt.cancelled) return;
      const trouble = Cause.squash(outcome.cause);
      if (trouble instanceof Setback) attempt.fail(trouble.failures);
      else attempt.refuse(isRefusal(trouble) ? trouble : tooLateToWait());
    },
  );
}
