import type * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import { definitionsOf } from "../bean/definition.ts";
import { currentScope, inScope } from "../container/ambient.ts";
import { givenInstance } from "../container/instance.ts";
import type { AppContainer, ScopeContainer, Slot } from "../container/model.ts";
import { ScopeMachine } from "../container/scope.ts";
import { quote } from "../errors/describe.ts";
import { ClosedError, type Failure, WiringError } from "../errors/errors.ts";
import { anArray, type AnyKey, check, refuse } from "../errors/validate.ts";
import { Commits } from "../features/commit.ts";
import { type Done, isThenable } from "../kernel/async.ts";
import { type Outcome, succeed } from "../kernel/call.ts";
import { closeScope, cutScope } from "../lifecycle/close.ts";
import { jobError, runJob } from "../lifecycle/jobs.ts";
import { resolve } from "../lifecycle/resolve.ts";
import type { AppScope } from "../types/app.ts";
import { checkClosed } from "./outcome.ts";

export const OPEN = "open a scope";

/** A scope as the library's own code drives it, for `withScope` or for a request. */
export class UnitOfWork {
  readonly #scope: ScopeContainer;
  #commits: Commits | undefined;
  #commitReported = false;
  #ending = false;

  constructor(
    app: AppContainer,
    handleFor: (work: UnitOfWork) => AppScope<unknown>,
    values?: readonly unknown[],
  ) {
    if (app.admits === "nothing" || (app.admits === "nested" && !currentScope(app))) {
      throw new ClosedError(
        `Cannot ${OPEN}: the app has ended its scopes. Do the work in "stop", or before the close`,
      );
    }
    const inputs = values && inputsOf(app, values);
    const scope = this.#scope = new ScopeMachine(app, handleFor(this));
    inputs?.forEach((value, slot) => scope.setLive(givenInstance(slot, scope, value)));
  }

  get handle(): AppScope<unknown> {
    return this.#scope.handle;
  }

  /** Whether it has built nothing. */
  get isEmpty(): boolean {
    return this.#scope.instances.isEmpty;
  }

  /** From now on a close of the app waits for it. */
  begin(): void {
    this.#scope.beginWork();
  }

  /** Gives it the value of an input that the library declares. */
  offer(name: string, value: unknown): void {
    this.#scope.offer(name, value);
  }

  resolve(key: AnyKey): Promise<unknown> {
    return resolve(this.#scope, key);
  }

  /** Makes it the current scope of `run`. */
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

  /** What the caller is to get for a failure of `run`. */
  errorOf(cause: Cause.Cause<unknown>): unknown {
    return jobError(this.#scope.app, cause);
  }

  /** Whether it has built a bean that has a `commit` hook. */
  get isTransactional(): boolean {
    return this.#scope.enlisted.length > 0;
  }

  get hasFailedToCommit(): boolean {
    return this.#commits?.failure !== undefined;
  }

  /** Runs the `commit` hooks that have yet to run, for a caller that will answer next. A failure is reported. */
  commit(done: Done<boolean>): void {
    if (this.#scope.exit) return done(true);
    const commits = this.#ensureCommits();
    this.enter(() => commits.run(() => done(this.#reportCommit())));
  }

  /** Ends it for a caller that waits to hear how that went. */
  async close(exit: Outcome, mayCommit: boolean): Promise<void> {
    if (!Exit.isExit(exit)) {
      refuse("close the scope", "the argument must be an Exit, such as Exit.fail(error)");
    }
    if (!mayCommit && !this.#ending && this.isTransactional) {
      this.#ensureCommits().warnOfDisposal();
    }
    await new Promise<void>((resolve) => this.#end(exit, mayCommit, resolve));
    // A disposal that follows a close must not hide the error of that close behind a copy of it.
    this.#throwFailures(mayCommit ? this.#commits?.failure : undefined);
  }

  /** Ends it after `run`, and gives the work's result. */
  async finish(exit: Outcome): Promise<unknown> {
    const { wasCut } = this.#scope;
    await new Promise<void>((resolve) =>
      this.enter(() => this.#end(wasCut ? Exit.interrupt() : exit, true, resolve))
    );
    this.#throwFailures(
      exit._tag === "Failure" ? { cause: this.errorOf(exit.cause) } : this.#commits?.failure,
    );
    if (!wasCut) return (exit as Exit.Success<unknown>).value;
    throw new ClosedError(
      "Cannot finish the work: it outlasted releaseTimeout, and its beans were released under it",
    );
  }

  /** Ends it with nobody waiting, so its failures are reported to the app. */
  end(exit: Outcome | "cut", mayCommit: boolean, done: Done): void {
    const scope = this.#scope;
    // Work that closed its own scope has been told how that went.
    const unheard = !this.#ending && scope.exit === undefined;
    const report = (): void => {
      if (unheard) this.#reportCommit();
      // The failure of a task or a commit was reported at the time.
      const news = unheard ? scope.failures.filter(({ step }) => step !== "fork" && step !== "commit") : [];
      scope.app.env.report(news);
      done();
    };
    if (exit === "cut") cutScope(scope, report);
    else if (this.isEmpty) this.#end(exit, mayCommit, report);
    else this.enter(() => this.#end(exit, mayCommit, report));
  }

  /** The first caller decides how it ends, and every caller waits for that. */
  #end(exit: Outcome, mayCommit: boolean, done: Done): void {
    const scope = this.#scope;
    if (this.#ending) {
      scope.when(() => scope.state === "closed", done);
      return;
    }
    this.#ending = true;
    if (exit._tag === "Failure" || !this.isTransactional) return closeScope(scope, exit, done);
    const commits = this.#ensureCommits();
    const close = (): void => closeScope(scope, commits.outcome(exit, notCommitted), done);
    if (mayCommit) commits.run(close);
    else close();
  }

  #ensureCommits(): Commits {
    return this.#commits ??= new Commits(this.#scope);
  }

  /** Whether all is well. */
  #reportCommit(): boolean {
    const failure = this.#commits?.failure;
    if (failure?.step === "commit" && !this.#commitReported) this.#scope.app.env.report([failure]);
    this.#commitReported = failure !== undefined;
    return failure === undefined;
  }

  #throwFailures(earlier: { readonly cause: unknown } | undefined): void {
    checkClosed(this.#scope, this.#scope.failures.includes(earlier as Failure) ? undefined : earlier);
    if (earlier) throw earlier.cause;
  }
}

const notCommitted = (): Error =>
  new Error("the work was not known to have succeeded, so it was not committed");

function inputsOf(app: AppContainer, values: readonly unknown[]): Map<Slot, unknown> {
  check(OPEN, "the values", values, anArray);
  const inputs = new Map<Slot, unknown>();
  for (const [index, value] of values.entries()) {
    const bean = definitionsOf(value)?.[0];
    if (bean?.kind !== "value") refuse(OPEN, `the value at index ${index} must be made by Bean.value`);
    const { name } = bean;
    const slot = app.lookup(name);
    if (slot?.definition.kind !== "input") {
      throw new WiringError(OPEN, [
        `${quote(name)} is not an input. Add Bean.input(${name}) to the app's list`,
      ]);
    }
    if (inputs.has(slot)) throw new WiringError(OPEN, [`there are two values for ${quote(name)}. Keep one`]);
    inputs.set(slot, bean.value);
  }
  return inputs;
}
