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
import { PLAIN_LABEL } from "../errors/waiting.ts";
import { commit, refusalOf, warnOfDisposal } from "../features/commit.ts";
import { logIfUnobserved } from "../features/layers/program.ts";
import { type Continuation, isThenable } from "../kernel/async.ts";
import { type AnyExit, succeed } from "../kernel/call.ts";
import { abortScope, closeScope } from "../lifecycle/close.ts";
import { jobError, runJob } from "../lifecycle/jobs.ts";
import { resolve } from "../lifecycle/resolve.ts";
import type { AppScope } from "../types/app.ts";
import { checkClosed } from "./results.ts";

export const OPEN = "open a scope";

const ownLabel = ({ label }: ScopeOrigin): string | undefined => label === PLAIN_LABEL ? undefined : label;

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
  run<A>(work: () => unknown, next: (exit: AnyExit) => A | Promise<A>): A | Promise<A> {
    return this.enter(() => {
      let exit: AnyExit;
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
  rollBack(exit?: AnyExit): void {
    if (exit) this.#scope.outcome.noteExit(exit);
    this.#scope.outcome.rollBack();
  }

  /**
   * Runs the `commit` hooks that have yet to run, for a server that will answer next, and reports a failure. `done`
   * is told whether a success may be sent. It can be called again, for beans that were built in the meantime.
   */
  commit(done: Continuation<boolean>): void {
    const scope = this.#scope;
    if (scope.outcome.allowsSuccess) return done(true);
    this.enter(() =>
      commit(scope, () => {
        this.#reportCommit();
        done(scope.outcome.allowsSuccess);
      })
    );
  }

  /**
   * Ends the scope with the result of its work: commits if the outcome allows that, and then releases the beans. The
   * first caller decides how the scope ends, and every caller waits for that end.
   */
  end(exit: AnyExit, done: Continuation): void {
    const scope = this.#scope;
    const { outcome } = scope;
    outcome.admitNewBeans();
    if (this.#isEnding) return void scope.when(() => scope.state === "closed", done);
    this.#isEnding = true;
    outcome.noteExit(exit);
    const close = (): void => closeScope(scope, outcome.finalExit(), done);
    if (outcome.mayCommit) commit(scope, close);
    else close();
  }

  /** Aborts the scope while its work may still be running, exactly as a close of the app does at its deadline. */
  abort(done: Continuation): void {
    abortScope(this.#scope, done);
  }

  /** For `await using`, which cannot tell a throw from a return and so must never commit. */
  giveUpCommit(): void {
    if (this.#isEnding) return;
    this.#scope.outcome.admitNewBeans();
    warnOfDisposal(this.#scope);
    this.rollBack();
  }

  // The rest tells of an end that has happened: as a rejection, as an Effect's error, or as a report to the app.

  /** Why work that ended with `exit` cannot be told of a commit: the commit failed, or the scope ended without one. */
  commitFailure(exit: AnyExit): Failure | undefined {
    const { failure, needsCommit } = this.#scope.outcome;
    return failure ?? (exit._tag === "Success" && needsCommit ? refusalOf(this.#scope) : undefined);
  }

  /** Throws `earlier`, or the failures of the close. After a commit, a failed cleanup is reported and not thrown. */
  throwFailures(earlier?: { readonly cause: unknown }): void {
    const scope = this.#scope;
    if (this.#isStored) this.reportUnheard();
    else checkClosed(scope, scope.failures.includes(earlier as Failure) ? undefined : earlier);
    if (earlier) throw earlier.cause;
  }

  /** The work's value, if its caller may be told of success. Otherwise this throws. */
  resultOf(exit: AnyExit): unknown {
    const { outcome } = this.#scope;
    this.throwFailures(
      exit._tag === "Failure" ? { cause: this.errorOf(exit.cause) } : this.#failureUnlessAborted(exit),
    );
    if (outcome.allowsSuccess) return (exit as Exit.Success<unknown>).value;
    throw abortedError(this.#scope);
  }

  /** The error that an Effect must fail with, apart from the work's own failure in `exit`. */
  errorOfEnd(exit: AnyExit): CloseError | ClosedError | undefined {
    if (this.#isStored) return undefined;
    const failures = this.#allFailures(this.#failureUnlessAborted(exit));
    if (failures.length > 0) return new CloseError("close the scope", failures);
    const hasOwnFailure = exit._tag === "Failure" && !Cause.hasInterruptsOnly(exit.cause);
    return this.#scope.outcome.isAborted && !hasOwnFailure ? abortedError(this.#scope) : undefined;
  }

  /** Reports the failures that the caller will not get. Without an observer, they are logged. */
  reportUnheard(context?: Context.Context<never>): void {
    const { app, outcome } = this.#scope;
    if (!this.#areCleanupsReported) logIfUnobserved(app, this.#allFailures(outcome.failure), context);
    this.#reportCommit();
    this.#reportCleanups();
  }

  /**
   * Wraps the `done` of an end that no caller is waiting for, so that the failures are reported to the app. If the
   * scope is ending already, whoever ended it gets the failures.
   */
  reporting(done: Continuation): Continuation {
    if (this.#isEnding || this.#scope.exit) return done;
    return () => {
      this.#reportCommit();
      this.#reportCleanups();
      done();
    };
  }

  /** An abort has an error of its own, which says more than the refusal of the commit would. */
  #failureUnlessAborted(exit: AnyExit): Failure | undefined {
    const { outcome } = this.#scope;
    return outcome.isAborted ? outcome.failure : this.commitFailure(exit);
  }

  get #isStored(): boolean {
    const { state, failure } = this.#scope.outcome;
    return state === "committed" && !failure;
  }

  /** The failure of the commit, and then those of tasks and cleanups. */
  #allFailures(ofCommit: Failure | undefined): Failure[] {
    const { failures } = this.#scope;
    return [...new Set(ofCommit ? [ofCommit, ...failures] : failures)];
  }

  #reportCommit(): void {
    const { outcome: { failure, isAborted }, app, origin } = this.#scope;
    if (failure?.step !== "commit" || this.#isCommitReported) return;
    this.#isCommitReported = true;
    // Whoever aborted the scope has reported that already.
    if (!(isAborted && failure.cause instanceof ClosedError)) {
      app.env.report([failure], undefined, ownLabel(origin));
    }
  }

  #reportCleanups(): void {
    const { failures, app, origin } = this.#scope;
    if (failures.length === 0 || this.#areCleanupsReported) return;
    this.#areCleanupsReported = true;
    // The failure of a task or a commit was reported when it happened.
    const unreported = failures.filter(({ step }) => step !== "fork" && step !== "commit");
    app.env.report(unreported, undefined, ownLabel(origin));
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
