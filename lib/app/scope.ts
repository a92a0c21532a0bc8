import type * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import { definitionsOf } from "../bean/definition.ts";
import { checkRuntime, currentScope, inScope } from "../container/ambient.ts";
import { givenInstance } from "../container/instance.ts";
import type { AppContainer, ScopeContainer, Slot } from "../container/model.ts";
import { makeScope } from "../container/scope.ts";
import { quote } from "../errors/describe.ts";
import { ClosedError, WiringError } from "../errors/errors.ts";
import { aFunction, anArray, type AnyKey, check, refuse } from "../errors/validate.ts";
import { type Done, isThenable } from "../kernel/async.ts";
import type { Outcome } from "../kernel/call.ts";
import { closeScope, cutScope } from "../lifecycle/close.ts";
import { jobError, runJob } from "../lifecycle/jobs.ts";
import { resolve } from "../lifecycle/resolve.ts";
import type { AppScope } from "../types/app.ts";
import { checkClosed } from "./outcome.ts";

const OPEN = "open a scope";

/** A scope as the library's own code drives it, for `withScope` or for a request. */
export class UnitOfWork {
  readonly #scope: ScopeContainer;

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
    const scope = this.#scope = makeScope(app, handleFor(this));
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

  /** Gives it the value of an input that the library declares, unless it has it. */
  supply(name: string, value: unknown): void {
    const scope = this.#scope;
    const slot = scope.exit ? undefined : scope.app.lookup(name);
    if (slot && !scope.live(slot)) scope.setLive(givenInstance(slot, scope, value));
  }

  resolve(key: AnyKey): Promise<unknown> {
    return resolve(this.#scope, key);
  }

  /** Makes it the current scope of `run`. */
  enter<A>(run: () => A): A {
    return inScope(this.#scope, run);
  }

  /** Runs `work` as the current scope. It may return a value, a promise or an Effect. */
  run(work: () => unknown): Outcome | Promise<Outcome> {
    return this.enter(() => {
      try {
        const result = work();
        if (Effect.isEffect(result)) return runJob(this.#scope.app, result);
        return isThenable(result)
          ? Promise.resolve(result).then(Exit.succeed, Exit.die)
          : Exit.succeed(result);
      } catch (cause) {
        return Exit.die(cause);
      }
    });
  }

  /** What the caller is to get for a failure of `run`. */
  errorOf(cause: Cause.Cause<unknown>): unknown {
    return jobError(this.#scope.app, cause);
  }

  /** Ends it for a caller that waits to hear how that went. */
  async close(exit: Outcome): Promise<void> {
    if (!Exit.isExit(exit)) {
      refuse("close the scope", "the argument must be an Exit, such as Exit.fail(error)");
    }
    await new Promise<void>((resolve) => closeScope(this.#scope, exit, resolve));
    checkClosed(this.#scope);
  }

  /** Ends it after `run`, and gives the work's result. */
  async finish(exit: Outcome): Promise<unknown> {
    const scope = this.#scope;
    const { wasCut } = scope;
    await new Promise<void>((resolve) =>
      this.enter(() => closeScope(scope, wasCut ? Exit.interrupt() : exit, resolve))
    );
    const earlier = exit._tag === "Failure" ? { cause: this.errorOf(exit.cause) } : undefined;
    checkClosed(scope, earlier);
    if (exit._tag === "Failure") throw earlier!.cause;
    if (!wasCut) return exit.value;
    throw new ClosedError(
      "Cannot finish the work: it outlasted releaseTimeout, and its beans were released under it",
    );
  }

  /** Ends it with nobody waiting, so its failures are reported to the app. */
  end(exit: Outcome | "cut", done: Done): void {
    const scope = this.#scope;
    // Work that closed its own scope has been told how that went, and a task's failure was reported at the time.
    const unheard = scope.exit === undefined;
    const report = (): void => {
      if (unheard && scope.failures.length > 0) {
        scope.app.env.report(scope.failures.filter(({ step }) => step !== "fork"));
      }
      done();
    };
    if (exit === "cut") cutScope(scope, report);
    else if (this.isEmpty) closeScope(scope, exit, report);
    else this.enter(() => closeScope(scope, exit, report));
  }
}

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

/**
 * Its functions are getters, so that they can be destructured. As fields they would be closures assigned to
 * properties, which V8 puts in the old generation, and the whole scope with them.
 */
export class ScopeHandle implements AppScope<unknown> {
  readonly #work: UnitOfWork;

  constructor(work: UnitOfWork) {
    this.#work = work;
  }

  get resolve(): AppScope<unknown>["resolve"] {
    return (key) => this.#work.resolve(key) as Promise<never>;
  }

  get close(): AppScope<unknown>["close"] {
    return (exit = Exit.void) => this.#work.close(exit);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

const plainHandle = (work: UnitOfWork): ScopeHandle => new ScopeHandle(work);

export const openScope = (app: AppContainer, values?: readonly unknown[]): AppScope<unknown> =>
  new UnitOfWork(app, plainHandle, values).handle;

export async function withScope<A>(
  app: AppContainer,
  run: (scope: AppScope<unknown>) => unknown,
  values?: readonly unknown[],
): Promise<A> {
  check(OPEN, "the work", run, aFunction);
  checkRuntime();
  const work = new UnitOfWork(app, plainHandle, values);
  work.begin();
  return await work.finish(await work.run(() => run(work.handle))) as A;
}
