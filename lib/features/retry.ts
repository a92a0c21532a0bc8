import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import { Delays } from "../bean/policy.ts";
import { historyOf } from "../container/instance.ts";
import type { Extension } from "../container/model.ts";
import type { Failure, Step } from "../errors/errors.ts";
import { failuresOf } from "../errors/failures.ts";
import { awaited, spawn } from "../kernel/async.ts";
import { type AnyExit, Call } from "../kernel/call.ts";
import { AGAIN, loop } from "../kernel/loop.ts";
import { unwind } from "../steps/destroy.ts";
import { disown } from "../steps/ownership.ts";

/** Rolls back a failed `acquire` or `init` completely, and tries again for as long as the bean's policy allows. */
export const retry: Extension = {
  appliesTo: ({ retry }) => retry !== undefined,

  build(instance, attempt, proceed, done) {
    const { app, app: { env } } = instance.container;
    const delays = new Delays(instance.definition.retry!, env.context);
    const isCancelled = (): boolean => attempt.cancelled || app.isClosing;
    /**
     * Waits as a step of the bean, so that a cancellation of the attempt ends the wait, and its error names this
     * bean.
     */
    const wait = (effect: Effect.Effect<unknown, unknown>): Effect.Effect<AnyExit> =>
      awaited((done) =>
        new Call<Step>(instance, "acquire", attempt).run(
          () => Effect.raceFirst(effect, app.until(() => app.isClosing)),
          done,
        )
      );

    let tries = 0;
    const oneTry = Effect.gen(function* () {
      tries++;
      historyOf(instance)?.noteTries(tries);
      const failures = yield* awaited(proceed);
      if (failures === undefined || isCancelled()) return failures;
      const next = yield* wait(delays.next(env.clock.currentTimeMillisUnsafe(), failures[0].cause));
      if (isCancelled()) return failures;
      if (next._tag === "Failure") return [...failures, ...failuresOf(instance, "acquire", next.cause)];
      const delay = next.value;
      if (typeof delay !== "number") return failures;

      env.report(failures, delay);
      const rollback = { exit: Exit.die(failures[0].cause), failures: [] };
      yield* awaited((done) => unwind(instance, instance.onRelease!, rollback, done));
      env.report(rollback.failures);
      disown(instance);
      yield* wait(env.sleep(delay));
      if (attempt.cancelled) return [];
      if (app.isClosing) return failures;
      instance.beginBuild();
      return AGAIN;
    });
    spawn(loop<readonly Failure[] | undefined>(oneTry)).addObserver((exit) =>
      done(exit._tag === "Success" ? exit.value : failuresOf(instance, "acquire", exit.cause))
    );
  },
};
