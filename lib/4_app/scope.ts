import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import type { AppScope } from "../1_definitions/app_types.ts";
import { definitionsOf } from "../1_definitions/definition.ts";
import { quote } from "../1_definitions/describe.ts";
import { ClosedError, CloseError, WiringError } from "../1_definitions/errors.ts";
import { aFunction, anArray, check, refuse } from "../1_definitions/fields.ts";
import { currentScope, inScope } from "../3_engine/ambient.ts";
import { closeScope } from "../3_engine/close.ts";
import { type AppContainer, ScopeContainer } from "../3_engine/container.ts";
import { given } from "../3_engine/instance.ts";
import { jobError, resolve, runJob } from "./access.ts";
import { checkClosed } from "./border.ts";

const OPEN = "open a scope";

const end = (scope: ScopeContainer, exit: Exit.Exit<unknown, unknown>): Promise<void> =>
  new Promise((resolve) => closeScope(scope, exit, resolve));

async function close(scope: ScopeContainer, exit: Exit.Exit<unknown, unknown> = Exit.void): Promise<void> {
  if (!Exit.isExit(exit)) refuse("close the scope", "the argument must be an Exit, such as Exit.fail(error)");
  await end(scope, exit);
  checkClosed(scope);
}

/**
 * Its functions are getters, so that they can be destructured. As fields they would be closures assigned to
 * properties, which V8 puts in the old generation, and the whole scope with them.
 */
export class ScopeHandle implements AppScope<unknown> {
  readonly #scope: ScopeContainer;

  constructor(scope: ScopeContainer) {
    this.#scope = scope;
  }

  get resolve(): AppScope<unknown>["resolve"] {
    return (key) => resolve(this.#scope, key) as Promise<never>;
  }

  get close(): AppScope<unknown>["close"] {
    return (exit) => close(this.#scope, exit);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** Gives the scope the value of an input. */
export function supply(scope: ScopeContainer, name: string, value: unknown): void {
  const slot = scope.app.lookup(name);
  if (slot?.definition.kind !== "input") {
    throw new WiringError(OPEN, [
      `${quote(name)} is not an input. Add Bean.input(${name}) to the app's list`,
    ]);
  }
  if (scope.live.has(slot)) {
    throw new WiringError(OPEN, [`there are two values for ${quote(name)}. Keep one`]);
  }
  scope.live.set(slot, given(slot, scope, value));
}

const handleOf = (scope: ScopeContainer): ScopeHandle => new ScopeHandle(scope);

export function openScope(
  app: AppContainer,
  values: readonly unknown[] | undefined,
  expose: (scope: ScopeContainer) => AppScope<unknown> = handleOf,
): ScopeContainer {
  if (app.admits === "nothing" || (app.admits === "nested" && !currentScope(app))) {
    throw new ClosedError(
      `Cannot ${OPEN}: the app has ended its scopes. Do the work in "stop", or before the close`,
    );
  }
  const scope = new ScopeContainer(app);
  if (values !== undefined) {
    check(OPEN, "the values", values, anArray);
    for (const [index, value] of values.entries()) {
      const bean = definitionsOf(value)?.[0];
      if (bean?.kind !== "value") refuse(OPEN, `the value at index ${index} must be made by Bean.value`);
      supply(scope, bean.name, bean.value);
    }
  }
  scope.handle = expose(scope);
  app.scopes.add(scope);
  return scope;
}

export async function withScope<A>(
  app: AppContainer,
  work: (scope: AppScope<unknown>) => unknown,
  values?: readonly unknown[],
): Promise<A> {
  check(OPEN, "the work", work, aFunction);
  const scope = openScope(app, values);
  scope.use = "working";
  let exit: Exit.Exit<unknown, unknown>;
  try {
    const result = inScope(scope, () => {
      const result = work(scope.handle);
      return Effect.isEffect(result) ? { job: runJob(app, result) } : { value: result };
    });
    exit = result.job ? await result.job : Exit.succeed(await result.value);
  } catch (cause) {
    exit = Exit.die(cause);
  }
  // The cast undoes a narrowing: a close may have changed it during the await.
  const cut = (scope.use as ScopeContainer["use"]) === "cut";
  await inScope(scope, () => end(scope, cut ? Exit.interrupt() : exit));

  const earlier = exit._tag === "Failure" ? { cause: jobError(app, exit.cause) } : undefined;
  if (scope.failures.length > 0) throw new CloseError("close the scope", scope.failures, earlier);
  if (earlier) throw earlier.cause;
  if (cut) {
    throw new ClosedError(
      "Cannot finish the work: it outlasted releaseTimeout, and its beans were released under it",
    );
  }
  return (exit as Exit.Success<A>).value;
}
