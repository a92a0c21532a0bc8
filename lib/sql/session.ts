// The rules of a guard, which are the same for both drivers.

import { beginningTransaction, innermostScope, type ScopeTransaction } from "../app/internal.ts";
import type { Kind } from "./statements.ts";

/** A statement, with what was known when the program asked for it. It may be sent later. */
export interface Statement {
  readonly kind: Kind;
  readonly isInScope: boolean;
  /** For a BEGIN: the `Bean.transaction` whose `run` asked for it. */
  readonly owner: ScopeTransaction | undefined;
  /** Whether it came through a connection that was given back, or after a scope's COMMIT or ROLLBACK. */
  readonly isLate: boolean;
}

/** A ROLLBACK with nothing to undo is skipped and succeeds, so that it does not hide the error that led to it. */
export type Verdict = "send" | "skip" | Error;

const LATE = "its transaction has ended, or its connection is back in the pool. Await each query in time";
const EARLY_COMMIT = "the scope's work is still running. Let the scope commit";
const IMPLICIT_COMMIT = "it would commit the scope's transaction early. Send it outside any scope";

const isEnd = ({ kind }: Statement): boolean => kind === "commit" || kind === "rollback";

const refusal = (problem: string, options?: ErrorOptions): Error =>
  new Error(`Cannot send the statement: ${problem}`, options);

/** The state of one connection's transaction. */
export class Session {
  /** Whether the server last said that a transaction is open. */
  isOpen = false;
  /** Why the connection is closed, if it is. */
  dropped: Error | undefined;
  /** The BEGIN of the current transaction, if a scope sent it. */
  #begin: Statement | undefined;
  /** Why the transaction ended, for as long as the program may believe that it is open. */
  #lost: Error | undefined;
  /** The statements without an answer, apart from the plain ones. */
  readonly #pending = new Set<Statement>();
  #onSettled: (() => void) | undefined;

  constructor(readonly close: (cause: Error) => void) {}

  /** Whether the open transaction is that of a `Bean.transaction`. */
  get hasOwner(): boolean {
    return this.#begin?.owner !== undefined;
  }

  /** Call this in the async context of the program. `settle` must follow, even for a refused statement. */
  request(kind: Kind, isGivenBack: boolean): Statement {
    const isLate = isGivenBack || (this.hasOwner && this.#isEnding);
    const isInScope = kind !== "plain" && innermostScope() !== undefined;
    const statement = {
      kind,
      isInScope,
      isLate,
      owner: kind === "begin" ? beginningTransaction() : undefined,
    };
    if (kind !== "plain" && !isLate) this.#pending.add(statement);
    return statement;
  }

  /** Decides whether the statement is sent now. */
  admit(statement: Statement): Verdict {
    const verdict = this.#judge(statement);
    if (verdict !== "send") {
      // Some libraries send no ROLLBACK after a failed COMMIT.
      if (statement.kind === "commit" && !statement.isLate && this.#lost) this.#end(this.#lost);
      this.#remove(statement);
    } else if (statement.kind === "begin") {
      this.#lost = undefined;
      this.#begin = statement.isInScope ? statement : undefined;
      statement.owner?.onEnd(() => this.#begin === statement && this.reclaim());
    }
    return verdict;
  }

  /** Takes the answer to a statement that was sent. */
  settle(statement: Statement, error?: Error | null): void {
    if (error && statement.kind !== "plain" && statement.kind !== "ending") this.drop(error);
    else if (isEnd(statement)) this.#end();
    this.#remove(statement);
  }

  /** Takes the status that the server sends with an answer. */
  noteStatus(isOpen: boolean): void {
    if (this.isOpen && !isOpen && this.#begin && !this.#isEnding) {
      this.lose(new Error("a statement ended it"));
    }
    this.isOpen = isOpen;
  }

  /** Records that the transaction has ended without a commit that the program asked for. */
  lose(cause: Error): void {
    this.isOpen = false;
    this.#lost ??= cause;
    this.#begin?.owner?.fail(cause);
  }

  drop(cause: Error): void {
    if (this.dropped) return;
    this.lose(this.dropped = cause);
    this.#begin = undefined;
    this.close(cause);
  }

  /** Makes the connection safe for its next user, or else drops it. */
  reclaim(): void {
    if (this.isOpen || this.#pending.size > 0) this.drop(new Error("it was left inside a transaction"));
    this.#begin = this.#lost = undefined;
  }

  /** Calls `action` as soon as every BEGIN, COMMIT and ROLLBACK has its answer. */
  whenSettled(action: () => void): void {
    if (this.#pending.size === 0 || this.dropped) action();
    else this.#onSettled = action;
  }

  get #isEnding(): boolean {
    return this.#pending.size > 0 && [...this.#pending].some(isEnd);
  }

  #judge({ kind, isLate, isInScope }: Statement): Verdict {
    if (kind === "rollback") return isLate || this.dropped ? "skip" : "send";
    const cause = this.dropped ?? this.#lost;
    if (this.dropped) return refusal(`the connection is closed, after: ${cause!.message}`, { cause });
    if (isLate) return refusal(LATE);
    if (cause && (kind !== "begin" || this.#begin)) {
      return refusal(`the transaction has ended, after: ${cause.message}. Roll back, and try again`, {
        cause,
      });
    }
    if (kind === "commit" && this.#begin?.owner?.isWorking) return refusal(EARLY_COMMIT);
    const isInScopesTransaction = this.#begin !== undefined || (this.isOpen && isInScope);
    return (kind === "begin" || kind === "ending") && isInScopesTransaction
      ? refusal(IMPLICIT_COMMIT)
      : "send";
  }

  /** A scope that is still working does not know of this end, so its later statements must be refused. */
  #end(cause?: Error): void {
    if (this.#begin?.owner?.isWorking) this.lose(cause ?? new Error("the scope's work sent a ROLLBACK"));
    else this.#begin = this.#lost = undefined;
  }

  #remove(statement: Statement): void {
    if (!this.#pending.delete(statement) || this.#pending.size > 0) return;
    const action = this.#onSettled;
    this.#onSettled = undefined;
    action?.();
  }
}
