// Runs the `commit` hooks of a scope, and writes the result in the scope's outcome.

import { beginAttempt } from "../container/attempt.ts";
import { dependenciesOf, localNeedsOf } from "../container/instance.ts";
import type { Attempt, Extension, Instance, ScopeContainer } from "../container/model.ts";
import { ClosedError, type Failure, type Step } from "../errors/errors.ts";
import { failuresOf } from "../errors/failures.ts";
import { dependenciesFirst } from "../graph/order.ts";
import { type Continuation, inTurn } from "../kernel/async.ts";
import { Call } from "../kernel/call.ts";
import { breakCycles, settleOrder } from "../lifecycle/order.ts";
import { observed, ownHook } from "../steps/observe.ts";

const DISPOSED = "its scope was disposed of without a close, so it did not commit. " +
  "End the block with await scope.close(), or use app.withScope";

const RELEASED = "Cannot commit: a close or a replacement has ended the scope's beans first. " +
  "Use app.withScope, which those wait for, or raise releaseTimeout";

const ROLLED_BACK = "Cannot commit: the scope has already failed or ended without a commit. " +
  "To report a success and store nothing, call scope.setRollbackOnly()";

const USED_AFTER_COMMIT =
  "it was asked for after it had committed, as by a streamed body or a release, so a write is not committed. " +
  "Write before the answer begins, or in a scope of its own with app.withScope. To read, use the pool";

const COMMIT = ownHook("commit");

/** Warns when code asks for a bean that has committed, directly or through another bean. */
export const useAfterCommit: Extension = {
  appliesTo: ({ lifetime }) => lifetime !== "singleton",

  handedOut(instance, asker) {
    const { container } = instance;
    if (container.kind !== "scope" || container.outcome.state === "undecided") return;
    for (const each of dependenciesFirst([instance], localNeedsOf)) {
      // A `commit` hook may write to the bean that it is given, so that bean must commit with the hook's own.
      if (asker?.step === "commit") container.outcome.admit(each);
      const hasCommitted = container.outcome.wasCalled(each) && each.call?.step !== "commit";
      if (hasCommitted) container.app.env.warn(each.name, USED_AFTER_COMMIT);
    }
  },
};

const uncommittedIn = ({ outcome }: ScopeContainer): Instance[] =>
  outcome.participants.filter((instance) => !outcome.wasCalled(instance));

/** Warns of each bean that a disposal is about to roll back, unless the rollback was already certain. */
export function warnOfDisposal(scope: ScopeContainer): void {
  if (!scope.outcome.needsCommit || scope.outcome.exit._tag === "Failure") return;
  for (const { name } of uncommittedIn(scope)) scope.app.env.warn(name, DISPOSED);
}

/** Runs the hooks that have yet to run, dependents first. Each runs at most once, and none runs after a failure. */
export function commit(scope: ScopeContainer, done: Continuation): void {
  const { outcome } = scope;
  if (outcome.isRunningHooks) {
    outcome.when(() => !outcome.isRunningHooks, () => commit(scope, done));
    return;
  }
  if (outcome.failure || outcome.allowsSuccess) return done();
  // A close or a replacement waits for every attempt, so this attempt keeps the beans alive during the commit.
  const attempt = beginAttempt(scope, "demand");
  let queue: Instance[] = [];
  let known = 0;
  const next = (): Instance | undefined => {
    if (outcome.failure || (known > 0 && outcome.uncommitted === 0)) return undefined;
    // A hook may have built another bean that commits.
    if (known !== outcome.participants.length) queue = inCommitOrder(scope);
    known = outcome.participants.length;
    const obstacle = obstacleTo(scope, attempt, queue);
    return obstacle ? void outcome.failCommit(obstacle) : queue.at(-1);
  };
  const visit = (instance: Instance, visited: Continuation): void => {
    // A restart may be stopping or starting the instance. It is picked again afterwards.
    if (instance.isBusy) instance.when(() => !instance.isBusy, visited);
    else callHook(scope, queue.pop()!, attempt, visited);
  };
  outcome.beginHooks();
  inTurn(next, visit, () => {
    outcome.endHooks();
    attempt.end();
    done();
  });
}

/** The reason why the last instance of `queue` must not commit, if there is one. */
function obstacleTo(
  scope: ScopeContainer,
  attempt: Attempt,
  queue: readonly Instance[],
): Failure | undefined {
  const { outcome, failures } = scope;
  if (failures.length > 0) return failures[0];
  const next = queue.at(-1);
  const hasEnded = !outcome.mayCommit || scope.exit;
  const wasReleased = attempt.cancelled || queue.length < outcome.uncommitted || !next?.isReady;
  if (hasEnded) return refusalOf(scope, next);
  return wasReleased ? refusal(RELEASED, next ?? outcome.participants[0]) : undefined;
}

/** Why a scope that has failed or ended cannot commit `instance`. */
export function refusalOf(
  { outcome }: ScopeContainer,
  instance: Instance | undefined = outcome.participants[0],
): Failure {
  return refusal(outcome.isAborted ? RELEASED : ROLLED_BACK, instance);
}

function refusal(message: string, instance: Instance | undefined): Failure {
  return { bean: instance?.name ?? "app", step: "commit", cause: new ClosedError(message, instance?.name) };
}

/** The participants that can still commit, with the first to commit at the end. */
function inCommitOrder(scope: ScopeContainer): Instance[] {
  const ready = uncommittedIn(scope).filter(({ isReady }) => isReady);
  if (ready.length < 2) return ready;
  const all = scope.instances.list();
  settleOrder(all);
  breakCycles(all);
  // Independent beans are ordered by when they were asked for, so the order does not depend on build times.
  const chosen = new Set(ready);
  const isChosen = (instance: Instance): boolean => chosen.has(instance);
  const edges = (user: Instance): Instance[] =>
    dependenciesOf(user).filter((need) => need.container === scope);
  return dependenciesFirst(all.filter(isChosen), edges).filter(isChosen);
}

function callHook(scope: ScopeContainer, instance: Instance, attempt: Attempt, done: Continuation): void {
  const call = new Call<Step>(instance, "commit", instance.deadlineFor("commit"), instance.onRelease);
  attempt.include([instance]);
  scope.outcome.noteCall(instance);
  call.run(
    COMMIT,
    observed(instance, "commit", (result) => {
      if (result._tag === "Failure") {
        const [failure] = failuresOf(instance, "commit", result.cause);
        scope.outcome.failCommit(failure);
        // A timeout's error does not name the bean, so the close reports the failure as well.
        if (call.signal.aborted) scope.fail([failure]);
      }
      instance.changed();
      done();
    }),
  );
}
