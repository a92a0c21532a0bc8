import * as Cause from "effect/Cause";
import type * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import { definitionsOf } from "../bean/definition.ts";
import { currentScope, inScope, isInside } from "../container/ambient.ts";
import { givenInstance } from "../container/instance.ts";
import type { AppContainer, ScopeContainer, ScopeOrigin, Slot } from "../container/model.ts";
import type { ScopeOutcome } from "../container/outcome.ts";
import { ScopeMachine } from "../container/scope.ts";
import { quote } from "../errors/describe.ts";
import { ClosedError, CloseError, type Failure, WiringError } from "../errors/errors.ts";
import { anArray, type AnyKey, check, refuse } from "../errors/validate.ts";
import { commit, warnOfDisposal } from "../features/commit.ts";
import { logIfUnobserved } from "../features/layers/program.ts";
import { type Done, isThenable } from "../kernel/async.ts";
import { type Outcome, succeed } from "../kernel/call.ts";
import { abortScope, closeScope } from "../lifecycle/close.ts";
import { jobError, runJob } from "../lifecycle/jobs.ts";
import { resolve } from "../lifecycle/resolve.ts";
import type { AppScope } from "../types/app.ts";
import { checkClosed } from "./outcome.ts";

export const OPEN = "open a scope";

const requestLabel = (origin: ScopeOrigin): string | undefined => origin.server && origin.label;

const abortedError = ({ app }: ScopeContainer): ClosedError =>
  new ClosedError(
    `Cannot finish the work: it outlasted ${
      app.env.expiry ?? "releaseTimeout"
    }, and its beans were released under it`,
  );

/** The library's own control over a scope, used by `withScope`, `scoped` and the servers. */
export class UnitOfWork {
  readonly #scope: ScopeContainer;
  #isEnding = false;
  #isCommitReported = false;
  #areCleanupsReported = false;

  constructor(
    app: AppContainer,
    handleFor: (work: UnitOfWork) => AppScope<unknown>,
    values?: readonly unknown[],
  ) {
    if (app.admits === "nothing" || (app.admits === "nested" && !currentScope(app))) {
      const usual = `the app has ended its scopes. Do the work in "stop", or before the close`;
      throw new ClosedError(`Cannot ${OPEN}: ${app.root.closeReason ?? usual}`);
    }
    const inputs = values && inputsOf(app, values);
    const scope = this.#scope = new ScopeMachine(app, handleFor(this));
    inputs?.forEach((value, slot) => scope.setLive(givenInstance(slot, scope, value)));
  }

  get handle(): AppScope<unknown> {
    return this.#scope.handle;
  }

  get outcome(): Readonly<ScopeOutcome> {
    return this.#scope.outcome;
  }

  /** Whether the running code is part of this scope, or of a scope that was opened inside it. */
  get isCurrent(): boolean {
    return isInside(this.#scope);
  }

  /** Whether the scope has built nothing. */
  get isEmpty(): boolean {
    return this.#scope.instances.isEmpty;
  }

  /** From now on, a close of the app waits for this scope. */
  begin(): void {
    this.#scope.beginWork();
  }

  /** Gives the scope the value of an input that the library declares. */
  offer(name: string, value: unknown): void {
    this.#scope.offer(name, value);
  }

  resolve(key: AnyKey): Promise<unknown> {
    return resolve(this.#scope, key);
  }

  /** Calls `run` with this as the current scope. */
  enter<A>(run: () => A): A {
    return inScope(this.#scope, run);
  }

  /** Runs `work`, which may return a value, a promise or an Effect, and then `next`, both as the current scope. */
  run<A>(work: () => unknown, next: (exit: Outcome) => A | Promise<A>): A | Promise<A> {
    return this.enter(() => {
      let exit: Outcome;
      try {
        const result = work();
        if (!(result instanceof Promise) && Effect.isEffect(result)) {
          return runJob(this.#scope.app, result).then(next);
        }
        if (isThenable(result)) {
          return Promise.resolve(result).then(
            (value) => next(succeed(value)),
            (cause) => next(Exit.die(cause)),
          );
        }
        exit = succeed(result);
      } catch (cause) {
        exit = Exit.die(cause);
      }
      return next(exit);
    });
  }

  /** The error to throw to the caller for a failure of `run`. */
  errorOf(cause: Cause.Cause<unknown>): unknown {
    return jobError(this.#scope.app, cause);
  }

  setOrigin(origin: ScopeOrigin): void {
    this.#scope.setOrigin(origin);
  }

  setRollbackOnly(): void {
    this.#scope.outcome.setRollbackOnly(this.#scope.exit);
  }

  /** Records that the work must not commit. The scope ends with the first failure that is given as `exit`. */
  rollBack(exit?: Outcome): void {
    if (exit) this.#scope.outcome.noteExit(exit);
    this.#scope.outcome.rollBack();
  }

  /**
   * Runs the `commit` hooks that have yet to run, for a server that will answer next, and reports a failure. `done`
   * is told whether a success may be sent. It can be called again, for beans that were built in the meantime.
   */
  commit(done: Done<boolean>): void {
    const scope = this.#scope;
    if (scope.outcome.allowsSuccess) return done(true);
    this.enter(() =>
      commit(scope, () => {
        this.#reportCommit();
        done(scope.outcome.allowsSuccess);
      })
    );
  }

  /** Ends the scope for a caller that waits for the result. It commits unless `exit` is a failure. */
  async close(exit: Outcome): Promise<void> {
    if (!Exit.isExit(exit)) {
      refuse("close the scope", "the argument must be an Exit, such as Exit.fail(error)");
    }
    const { outcome } = this.#scope;
    outcome.admitNewBeans();
    // A second close must not turn the first close's commit into a rollback.
    if (!this.#isEnding) outcome.noteExit(exit);
    const commits = exit._tag === "Success" && outcome.participants.length > 0;
    await new Promise<void>((resolve) => this.#end(commits, resolve));
    this.#throwFailures(outcome.failure);
  }

  /** Ends the scope for `await using`, which cannot tell a throw from a return and so never commits. */
  async dispose(): Promise<void> {
    this.#scope.outcome.admitNewBeans();
    if (!this.#isEnding) warnOfDisposal(this.#scope);
    await new Promise<void>((resolve) => this.#end(false, resolve));
    // The earlier `close` has thrown a failed commit already. Throwing it again would hide it in a
    // `SuppressedError`.
    this.#throwFailures(undefined);
  }

  /** Ends the scope after `run`. It commits if `exit` is a success. */
  settle(exit: Outcome, done: Done): void {
    const { outcome } = this.#scope;
    outcome.noteExit(exit);
    const commits = exit._tag === "Success" && !outcome.isAborted;
    this.enter(() => this.#end(commits, done));
  }

  /** Settles the scope, and gives the work's result as `withScope` does. */
  async finish(exit: Outcome): Promise<unknown> {
    const { outcome } = this.#scope;
    await new Promise<void>((resolve) => this.settle(exit, resolve));
    this.#throwFailures(exit._tag === "Failure" ? { cause: this.errorOf(exit.cause) } : outcome.failure);
    if (outcome.allowsSuccess) return (exit as Exit.Success<unknown>).value;
    throw abortedError(this.#scope);
  }

  /** After `settle`: the error that an Effect must fail with, apart from the work's own failure in `exit`. */
  errorOfEnd(exit: Outcome): CloseError | ClosedError | undefined {
    if (this.#isStored) return undefined;
    const failures = this.#allFailures();
    if (failures.length > 0) return new CloseError("close the scope", failures);
    const hasOwnFailure = exit._tag === "Failure" && !Cause.hasInterruptsOnly(exit.cause);
    return this.#scope.outcome.isAborted && !hasOwnFailure ? abortedError(this.#scope) : undefined;
  }

  /** After `settle`: reports the failures that the caller will not get. Without an observer, they are logged. */
  reportUnheard(context?: Context.Context<never>): void {
    if (!this.#areCleanupsReported) logIfUnobserved(this.#scope.app, this.#allFailures(), context);
    this.#reportCommit();
    this.#reportCleanups();
  }

  /**
   * Ends a request's scope. Beans that were built after the answer began now commit, unless `rollBack` was called.
   * No caller is waiting, so failures are reported to the app.
   */
  end(done: Done): void {
    this.#scope.outcome.admitNewBeans();
    const { state, exit, needsCommit } = this.#scope.outcome;
    const commits = needsCommit && state !== "rolledBack" && exit._tag === "Success";
    const report = this.#reporting(done);
    if (this.isEmpty) this.#end(commits, report);
    else this.enter(() => this.#end(commits, report));
  }

  /** Ends a request's scope while its work may still be running. */
  abort(done: Done): void {
    abortScope(this.#scope, this.#reporting(done));
  }

  /**
   * Wraps `done` to report the failures. Work that closed its own scope has received them, so they are then left
   * out.
   */
  #reporting(done: Done): Done {
    if (this.#isEnding || this.#scope.exit) return done;
    return () => {
      this.#reportCommit();
      this.#reportCleanups();
      done();
    };
  }

  /** The first caller decides how the scope ends, and every caller waits for that end. */
  #end(commits: boolean, done: Done): void {
    const scope = this.#scope;
    const { outcome } = scope;
    if (this.#isEnding) {
      // If the scope ended without committing, `commit` runs no hook and records the refusal.
      scope.when(() => scope.state === "closed", () => commits ? commit(scope, done) : done());
      return;
    }
    this.#isEnding = true;
    const close = (): void => closeScope(scope, outcome.finalExit(), done);
    if (commits) return commit(scope, close);
    outcome.rollBack();
    close();
  }

  get #isStored(): boolean {
    const { state, failure } = this.#scope.outcome;
    return state === "committed" && !failure;
  }

  /** The failure of the commit, and then those of tasks and cleanups. */
  #allFailures(): Failure[] {
    const { outcome: { failure }, failures } = this.#scope;
    return [...new Set(failure ? [failure, ...failures] : failures)];
  }

  #reportCommit(): void {
    const { outcome: { failure, isAborted }, app, origin } = this.#scope;
    if (failure?.step !== "commit" || this.#isCommitReported) return;
    this.#isCommitReported = true;
    // Whoever aborted the scope has reported that already.
    if (!(isAborted && failure.cause instanceof ClosedError)) {
      app.env.report([failure], undefined, requestLabel(origin));
    }
  }

  #reportCleanups(): void {
    const { failures, app, origin } = this.#scope;
    if (failures.length === 0 || this.#areCleanupsReported) return;
    this.#areCleanupsReported = true;
    // The failure of a task or a commit was reported when it happened.
    app.env.report(
      failures.filter(({ step }) => step !== "fork" && step !== "commit"),
      undefined,
      requestLabel(origin),
    );
  }

  /** Throws `earlier`, or the failures of the close. After a commit, a failed cleanup is reported and not thrown. */
  #throwFailures(earlier: { readonly cause: unknown } | undefined): void {
    const scope = this.#scope;
    if (this.#isStored) this.reportUnheard();
    else checkClosed(scope, scope.failures.includes(earlier as Failure) ? undefined : earlier);
    if (earlier) throw earlier.cause;
  }
}

/** The values that a scope is given, by the input or scoped bean that each stands for. */
function inputsOf(app: AppContainer, values: readonly unknown[]): Map<Slot, unknown> {
  check(OPEN, "the values", values, anArray);
  const inputs = new Map<Slot, unknown>();
  for (const [index, value] of values.entries()) {
    const bean = definitionsOf(value)?.[0];
    if (bean?.kind !== "value") refuse(OPEN, `the value at index ${index} must be made by Bean.value`);
    const { name } = bean;
    const slot = app.lookup(name);
    if (slot?.definition.lifetime !== "scoped") {
      throw new WiringError(OPEN, [
        `${quote(name)} is not an input or a scoped bean. Add Bean.input(${name}) to the app's list`,
      ]);
    }
    if (inputs.has(slot)) throw new WiringError(OPEN, [`there are two values for ${quote(name)}. Keep one`]);
    inputs.set(slot, bean.value);
  }
  return inputs;
}
