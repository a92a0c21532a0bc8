import * as Exit from "effect/Exit";
import { ClosedError, type Failure } from "../errors/errors.ts";
import { type AnyExit, withoutFrames } from "../kernel/call.ts";
import { emptyList } from "../kernel/linked_set.ts";
import { Observable, transition, type Transitions } from "../kernel/state.ts";
import type { Instance } from "./model.ts";

type OutcomeState = "undecided" | "rollbackOnly" | "committing" | "committed" | "rolledBack";

export const OUTCOME_STATES: Transitions<OutcomeState> = {
  undecided: ["rollbackOnly", "committing", "rolledBack"],
  rollbackOnly: [],
  committing: ["committed", "rolledBack"],
  committed: [],
  rolledBack: [],
};

const NONE: readonly never[] = [];

const notCommitted = (why: string): AnyExit =>
  Exit.fail(withoutFrames(new Error(`the work was not committed, because ${why}`)));

/**
 * The only record of whether a scope has committed. The engine and the servers all read it.
 *
 * A streamed body can build beans after the commit. Those late beans commit later or not at all, and their result
 * does not change `state`.
 */
export class ScopeOutcome extends Observable {
  /** A scope with no `commit` hook never gets as far as "committing". */
  state: OutcomeState = "undecided";
  /**
   * How the work ended. The first failure of the work or of the commit is kept, and no `commit` hook begins after
   * it.
   */
  exit: AnyExit = Exit.void;
  /** Whether a close, a replacement, a server's deadline or a signal has ended the scope while its work was running. */
  isAborted = false;
  /** Whether a transaction has rolled itself back, and the program has neither asked for a rollback nor failed. */
  isRollbackUntold = false;
  /** Why a requested commit failed or was refused. */
  failure: Failure | undefined;
  /** Whether `commit` hooks are running, for the scope or for its late beans. */
  isRunningHooks = false;
  /** Every instance with a `commit` hook that the scope has built, even if it has since been released. */
  readonly participants: Instance[] = emptyList();
  #called: Set<Instance> | undefined;
  #late: Set<Instance> | undefined;
  #isPostponing = false;
  #postponed: Instance[] | undefined;

  /** How many participants have not had their `commit` hook called. */
  get uncommitted(): number {
    return this.participants.length - (this.#called?.size ?? 0);
  }

  /** Whether there is work that a commit would store. */
  get needsCommit(): boolean {
    return this.uncommitted > 0 && this.state !== "rollbackOnly";
  }

  /** Whether nothing has ruled a commit out. This is the one test that the end of a scope makes. */
  get mayCommit(): boolean {
    return this.state !== "rolledBack" && this.exit._tag === "Success";
  }

  /** Whether the first `commit` hook has been called, and the commit has not failed. */
  get hasBegunCommit(): boolean {
    return this.state === "committing" || this.state === "committed";
  }

  /** Whether the caller may be told of success now. */
  get allowsSuccess(): boolean {
    if (this.failure || this.isRunningHooks || this.needsCommit) return false;
    return this.state === "committed" || !this.isAborted;
  }

  wasCalled(instance: Instance): boolean {
    return this.#called?.has(instance) ?? false;
  }

  /** Whether the instance was built before a commit that succeeded. If so, it sees a success in `ctx.exit`. */
  covers(instance: Instance): boolean {
    return this.state === "committed" && instance.isPublished && !this.#late?.has(instance);
  }

  /** The `ctx.exit` of the beans for which `covers` is false. */
  finalExit(): AnyExit {
    if (this.exit._tag === "Failure") return this.exit;
    if (this.state === "rollbackOnly") return notCommitted("setRollbackOnly() was called");
    return this.uncommitted > 0 ? notCommitted("it was not known to have succeeded") : this.exit;
  }

  /** Records an instance that the scope has built. */
  add(instance: Instance): void {
    if (this.#isPostponing || this.state === "committed") (this.#late ??= new Set()).add(instance);
    if (this.#isPostponing) (this.#postponed ??= []).push(instance);
    else this.#enlist(instance);
  }

  /**
   * Keeps the beans that are built from now on out of the next commit. A streamed body may keep running while the
   * response's headers wait for the commit, and the beans that it builds meanwhile must commit later.
   */
  postponeNewBeans(): void {
    this.#isPostponing = true;
  }

  /** Ends `postponeNewBeans`, so that the next commit includes every bean. */
  admitNewBeans(): void {
    this.#isPostponing = false;
    for (const instance of this.#postponed ?? NONE) this.#enlist(instance);
    this.#postponed = undefined;
  }

  /** Includes just this postponed bean in the commit that is running. */
  admit(instance: Instance): void {
    if (!this.#postponed?.includes(instance)) return;
    this.#postponed = this.#postponed.filter((each) => each !== instance);
    this.#enlist(instance);
  }

  setRollbackOnly(scopeExit: AnyExit | undefined): void {
    if (this.hasBegunCommit || scopeExit?._tag === "Success") {
      throw new ClosedError(
        "Cannot mark the scope as rollback-only: its commit has begun. " +
          "Call setRollbackOnly() before the work returns or the answer begins",
      );
    }
    if (this.state === "undecided") this.#enter("rollbackOnly");
    this.isRollbackUntold = false;
  }

  /** Like `setRollbackOnly`, for a transaction's own `rollback`, which a driver may call without the program's knowledge. */
  noteOwnRollback(scopeExit: AnyExit | undefined): void {
    const isUntold = this.isRollbackUntold || this.state === "undecided";
    this.setRollbackOnly(scopeExit);
    this.isRollbackUntold = isUntold;
  }

  noteExit(exit: AnyExit): void {
    if (this.exit._tag === "Success") this.exit = exit;
    if (exit._tag === "Failure") this.rollBack();
  }

  /** Prevents any commit. The scope then counts as failed only if it has participants. */
  rollBack(): void {
    this.isRollbackUntold = false;
    if (this.state === "undecided") this.#enter("rolledBack");
  }

  /**
   * Aborts the scope's work. A running `commit` hook is awaited, and if it is the last hook, the scope still
   * commits.
   */
  abort(): void {
    this.isAborted = true;
    this.noteExit(Exit.interrupt());
  }

  beginHooks(): void {
    this.isRunningHooks = true;
    if (this.state === "undecided") this.#enter("committing");
  }

  noteCall(instance: Instance): void {
    (this.#called ??= new Set()).add(instance);
  }

  failCommit(failure: Failure): void {
    this.failure ??= failure;
    this.noteExit(Exit.die(failure.cause));
  }

  endHooks(): void {
    this.isRunningHooks = false;
    if (this.failure === undefined) this.#late = this.#postponed && new Set(this.#postponed);
    if (this.state === "committing") this.#enter(this.failure ? "rolledBack" : "committed");
    this.changed();
  }

  #enlist(instance: Instance): void {
    if (instance.definition.commit && instance.state !== "absent") this.participants.push(instance);
  }

  #enter(state: OutcomeState): void {
    this.state = transition(OUTCOME_STATES, this.state, state);
  }
}
