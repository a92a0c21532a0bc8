import * as Exit from "effect/Exit";
import { checkRuntime } from "../container/ambient.ts";
import type { AppContainer } from "../container/model.ts";
import { aFunction, check } from "../errors/validate.ts";
import type { AppScope } from "../types/app.ts";
import { OPEN, UnitOfWork } from "./unit_of_work.ts";

/** Its functions are getters, so that they can be destructured and a request pays only for those that it takes. */
export class ScopeHandle implements AppScope<unknown> {
  readonly #work: UnitOfWork;

  constructor(work: UnitOfWork) {
    this.#work = work;
  }

  get resolve(): AppScope<unknown>["resolve"] {
    return (key) => this.#work.resolve(key) as Promise<never>;
  }

  get run(): AppScope<unknown>["run"] {
    return (fn) => {
      check("run in a scope", "the argument", fn, aFunction);
      checkRuntime();
      return this.#work.enter(fn);
    };
  }

  get setRollbackOnly(): AppScope<unknown>["setRollbackOnly"] {
    return () => this.#work.setRollbackOnly();
  }

  get close(): AppScope<unknown>["close"] {
    return (exit = Exit.void) => this.#work.close(exit);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#work.dispose();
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
  return await work.finish(await work.run(() => run(work.handle), (exit) => exit)) as A;
}
