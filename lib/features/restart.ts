// The `restart` option: when a bean's task fails, that bean alone is stopped and started again.

import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import { Delays } from "../bean/policy.ts";
import { beginAttempt } from "../container/attempt.ts";
import { historyOf } from "../container/instance.ts";
import type { Extension, Instance, StepFinalizers } from "../container/model.ts";
import { ClosedError, type Failure } from "../errors/errors.ts";
import { failuresOf } from "../errors/failures.ts";
import { awaited } from "../kernel/async.ts";
import { AGAIN, loop, spawnFromHere } from "../kernel/loop.ts";
import { resumeChildren } from "../lifecycle/running.ts";
import { start } from "../steps/construct.ts";
import { stop } from "../steps/destroy.ts";
import { escalate } from "../steps/tasks.ts";

/** When a bean has run for this long, its restart policy begins again from the first delay. */
const STABLE_MILLIS = 60_000;

const supervisors = new WeakMap<Instance, Supervisor>();

export const restart: Extension = {
  appliesTo: ({ restart }) => restart !== undefined,

  recover(instance, finalizers, failures) {
    if (finalizers.step !== "stop") return false;
    if (!supervisors.has(instance)) supervisors.set(instance, new Supervisor(instance));
    supervisors.get(instance)!.onFailure(finalizers, failures);
    return true;
  },
};

/** The failure for which the bean is being restarted, if it is. */
export const restartCause = (instance: Instance): Failure | undefined => supervisors.get(instance)?.cause;

class Supervisor {
  cause: Failure | undefined;
  /** The run that failed last. `#failures` has its failures until they have been handled. */
  #run: StepFinalizers | undefined;
  #failures: Failure[] = [];
  #delays: Delays | undefined;
  #restartedAt = 0;
  readonly #spawn = spawnFromHere();

  constructor(readonly instance: Instance) {}

  onFailure(run: StepFinalizers, failures: readonly Failure[]): void {
    const { container } = this.instance;
    // The run is already ending, so further failures are only reported.
    if (run === this.#run || run.state !== "open") return container.app.env.report(failures);
    this.#run = run;
    this.#failures.push(...failures);
    container.changed();
    if (this.cause) return;
    this.cause = failures[0];
    this.#spawn(this.#supervise());
  }

  get #isWanted(): boolean {
    const { container, shouldRun, state } = this.instance;
    return shouldRun && state !== "releasing" && state !== "released" && !container.app.isClosing &&
      !container.exit;
  }

  #supervise(): Effect.Effect<void> {
    const { env } = this.instance.container.app;
    if (env.now() - this.#restartedAt >= STABLE_MILLIS) this.#delays = undefined;
    return loop(Effect.map(this.#restartOnce(), (goesOn) => {
      if (goesOn && this.#failures.length > 0) return AGAIN;
      env.report(this.#failures.splice(0));
      if (!this.#isWanted) this.#delays = undefined;
      this.cause = undefined;
      resumeChildren(this.instance.container.app);
    }));
  }

  /** Returns false if the bean will not be started again. */
  #restartOnce(): Effect.Effect<boolean> {
    return Effect.gen({ self: this }, function* () {
      const { instance, instance: { container: { app: { env } } } } = this;
      const failures = this.#failures.splice(0);
      const run = this.#run;
      this.cause = failures[0];
      this.#delays ??= new Delays(instance.definition.restart!, env.context);
      const next = this.#isWanted
        ? yield* Effect.exit(this.#delays.next(env.clock.currentTimeMillisUnsafe(), failures[0].cause))
        : Exit.succeed(undefined);
      if (next._tag === "Failure") failures.push(...failuresOf(instance, "fork", next.cause));
      const delay = next._tag === "Success" ? next.value : undefined;
      env.report(failures, delay);
      if (!this.#isWanted) return false;
      if (delay === undefined) {
        escalate(instance, failures);
        return false;
      }
      if (instance.onStop === run) yield* this.#stop(failures[0].cause);
      yield* this.#unlessObsolete(
        Effect.andThen(env.sleep(delay), instance.slot.home.until(() => !instance.slot.lock)),
      );
      if (!this.#isObsolete()) yield* this.#start();
      return true;
    });
  }

  /** Whether this restart is pointless: the bean should not run, has been started elsewhere, or has failed again. */
  #isObsolete = (): boolean => !this.#isWanted || this.instance.state !== "idle" || this.#failures.length > 0;

  #unlessObsolete(wait: Effect.Effect<void>): Effect.Effect<void> {
    const { instance } = this;
    return Effect.raceAllFirst([
      instance.until(this.#isObsolete),
      instance.container.until(this.#isObsolete),
      instance.container.app.until(this.#isObsolete),
      wait,
    ]);
  }

  #stop(cause: unknown): Effect.Effect<void> {
    const { instance, instance: { container: { app: { env } } } } = this;
    const ending = { exit: Exit.die(cause), failures: [] };
    const stopping = awaited((done) => stop(instance, ending, done));
    return Effect.map(stopping, () => env.report(ending.failures));
  }

  #start(): Effect.Effect<void> {
    const { instance, instance: { container, container: { app: { env } } } } = this;
    const attempt = beginAttempt(container, "transition");
    attempt.include([instance]);
    historyOf(instance)?.noteRestart();
    const stopWatching = container.when(
      () => !this.#isWanted || instance.slot.lock !== undefined,
      () => attempt.refuse(new ClosedError("Cannot go on restarting: the bean has been asked to stop")),
    );
    return Effect.map(awaited((done) => start(instance, attempt, done)), () => {
      stopWatching();
      this.#restartedAt = env.now();
      if (attempt.refusal) env.report(attempt.failures.splice(0));
      attempt.end();
      if (attempt.failures.length === 0) return;
      this.#run = instance.onStop;
      this.#failures.push(...attempt.failures);
    });
  }
}
