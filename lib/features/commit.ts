import * as Exit from "effect/Exit";
import { deadlineOf } from "../bean/deadlines.ts";
import { beginAttempt } from "../container/attempt.ts";
import { localNeedsOf, usedBy } from "../container/instance.ts";
import type { Attempt, Extension, Instance, ScopeContainer } from "../container/model.ts";
import { ClosedError, type Failure, type Step } from "../errors/errors.ts";
import { failuresOf } from "../errors/failures.ts";
import { dependenciesFirst } from "../graph/order.ts";
import { type Done, inTurn } from "../kernel/async.ts";
import { Call, type Outcome } from "../kernel/call.ts";
import { Observable } from "../kernel/state.ts";
import { breakCycles, settleOrder } from "../lifecycle/order.ts";
import { observed, ownHook } from "../steps/observe.ts";

const DISPOSED = "its scope was disposed of without a close, so it did not commit. " +
  "End the block with await scope.close(), or use app.withScope";

const RELEASED = "Cannot commit: a close or a replacement has ended the scope's beans first. " +
  "Use app.withScope, which those wait for, or raise releaseTimeout";

const COMMIT = ownHook("commit");

const SPENT =
  "it was asked for after it had committed, as by a streamed body or a release, so a write is not committed. " +
  "Write before the answer begins, or in a scope of its own with app.withScope. To read, use the pool";

function warnIfSpent(instance: Instance): void {
  const { container, call, name } = instance;
  if (container.kind === "scope" && container.committed?.has(instance) && call?.step !== "commit") {
    container.app.env.warn(name, SPENT);
  }
}

/** Only a scope's own beans can have or lead to a `commit` hook. */
export const enlistment: Extension = {
  appliesTo: ({ lifetime }) => lifetime !== "singleton",

  published(instance) {
    const { container, state, definition } = instance;
    if (container.kind === "scope" && definition.commit && state !== "absent") {
      container.enlisted.push(instance);
    }
  },

  handedOut(instance) {
    const { container } = instance;
    if (container.kind === "scope" && container.committed) {
      dependenciesFirst([instance], localNeedsOf).forEach(warnIfSpent);
    }
  },
};

/** The `commit` hooks of one scope. Each runs at most once, and none runs after one has failed. */
export class Commits extends Observable {
  failure: Failure | undefined;
  /** Those that are left, the next one last, as of when the scope had enlisted `#queued`. */
  #queue: Instance[] = [];
  #queued = 0;
  #isRunning = false;

  constructor(readonly scope: ScopeContainer) {
    super();
  }

  /** Runs those that have yet to run, dependents first. */
  run(done: Done): void {
    if (this.#isRunning) {
      this.when(() => !this.#isRunning, () => this.run(done));
      return;
    }
    if (this.failure || this.#left <= 0) return done();
    const { scope } = this;
    // A close or a replacement waits for an attempt, and so releases nothing under a commit.
    const attempt = beginAttempt(scope, "demand");
    this.#isRunning = true;
    inTurn(() => this.#next(attempt), (instance, next) => this.#commit(instance, attempt, next), () => {
      this.#isRunning = false;
      attempt.end();
      this.changed();
      done();
    });
  }

  /** How the scope ends, if its work has succeeded. `skipped` says why a hook that has not run never will. */
  outcome(success: Outcome, skipped: () => unknown): Outcome {
    if (this.failure) return Exit.die(this.failure.cause);
    return this.#pending().length > 0 ? Exit.fail(skipped()) : success;
  }

  warnOfDisposal(): void {
    for (const { name } of this.failure ? [] : this.#pending()) this.scope.app.env.warn(name, DISPOSED);
  }

  get #left(): number {
    return this.scope.enlisted.length - (this.scope.committed?.size ?? 0);
  }

  #pending(): Instance[] {
    return this.scope.enlisted.filter((instance) => instance.isReady && !this.scope.committed?.has(instance));
  }

  #next(attempt: Attempt): Instance | undefined {
    const { scope } = this;
    if (this.failure || this.#left <= 0) return undefined;
    // A hook may have built another bean that commits.
    if (this.#queued !== scope.enlisted.length) this.#queue = this.#inOrder(this.#pending());
    this.#queued = scope.enlisted.length;
    const next = this.#queue.at(-1);
    if (scope.failures.length > 0) this.failure = scope.failures[0];
    else if (
      attempt.cancelled || scope.wasCut || scope.exit || this.#queue.length < this.#left || !next?.isReady
    ) {
      const { name: bean } = next ?? scope.enlisted[0];
      this.failure = { bean, step: "commit", cause: new ClosedError(RELEASED, bean) };
    }
    return this.failure ? undefined : next;
  }

  #inOrder(pending: Instance[]): Instance[] {
    if (pending.length < 2) return pending;
    const all = this.scope.instances.list();
    settleOrder(all);
    breakCycles(all);
    // Ties go by when they were asked for, and not by which was quicker to build.
    const chosen = new Set(pending);
    const edges = (user: Instance): Instance[] =>
      usedBy(user).filter((need) => need.container === this.scope);
    return dependenciesFirst(all.filter((each) => chosen.has(each)), edges).filter((each) =>
      chosen.has(each)
    );
  }

  #commit(instance: Instance, attempt: Attempt, done: Done): void {
    // A restart may be stopping or starting it. It is picked again afterwards.
    if (instance.isBusy) {
      instance.when(() => !instance.isBusy, done);
      return;
    }
    const finalizers = instance.onRelease!;
    const call = new Call<Step>(
      instance,
      "commit",
      deadlineOf(this.scope.app.env.settings, "commit"),
      finalizers,
    );
    attempt.include([instance]);
    this.scope.noteCommit(instance);
    this.#queue.pop();
    call.run(
      COMMIT,
      observed(instance, "commit", (outcome) => {
        if (outcome._tag === "Failure") [this.failure] = failuresOf(instance.name, "commit", outcome.cause);
        // The error of a deadline does not say whose it was, so the close reports it as well.
        if (this.failure && call.signal.aborted) this.scope.fail([this.failure]);
        instance.changed();
        done();
      }),
    );
  }
}
