import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Scope from "effect/Scope";
import type { Failure } from "../1_definitions/errors.ts";
import type { Budget } from "./budget.ts";
import { Call, type Outcome } from "./call.ts";
import { abortError, failuresOf } from "./failures.ts";
import { type Done, repeat } from "./fibers.ts";
import type { Actor } from "./instance.ts";
import { emitFailures } from "./observe.ts";
import { emptyList } from "./roster.ts";

/** An Effect finalizer is one of these too. */
type Cleanup = (exit: Outcome, call: Call) => unknown;

function takeFinalizers(scope: Scope.Scope): Iterable<Cleanup> {
  if (scope.state._tag !== "Open") return [];
  const { finalizer, finalizers } = scope.state;
  scope.state = { _tag: "Empty" };
  return finalizer ? [finalizer] : finalizers?.values() ?? [];
}

let checked = false;

/** Effect does not promise to keep a scope's state as it is, and a change would silently lose every finalizer. */
function checkScopeInternals(): void {
  if (checked) return;
  const scope = Scope.makeUnsafe();
  const takes = (count: number): boolean => {
    for (let index = 0; index < count; index++) Effect.runSync(Scope.addFinalizer(scope, Effect.void));
    return [...takeFinalizers(scope)].length === count;
  };
  checked = takes(1) && takes(2);
  if (!checked) {
    throw new Error(
      "Cannot run an Effect as a hook: this version of Effect keeps a scope's finalizers in an unknown way, " +
        "so none would run. Upgrade Beanpole, or use effect 4.2.1",
    );
  }
}

/**
 * The cleanups that end together, with one bean's stop or its release. Hooks that are Effects see it as their
 * `Scope`.
 *
 * It is never closed with `Scope.close`, which cannot leave a hung finalizer behind and go on to the next. Its
 * finalizers are moved to a stack instead, in their order, and each is run under the deadline.
 */
export class Group {
  readonly #stack: Cleanup[] = emptyList();
  #scope: Scope.Scope | undefined;
  /** How to abort each forked task that is still running. */
  #tasks: Set<() => void> | undefined;
  state: "open" | "ending" | "ended" = "open";
  exit: Outcome = Exit.void;

  constructor(readonly actor: Actor, readonly step: "stop" | "release") {}

  get scope(): Scope.Scope {
    if (this.#scope === undefined) {
      checkScopeInternals();
      this.#scope = Scope.makeUnsafe();
      if (this.state === "ended") this.#scope.state = { _tag: "Closed", exit: this.exit };
    }
    return this.#scope;
  }

  add(cleanup: Cleanup): void {
    if (this.state === "ended") return this.#runLate(cleanup);
    this.#collect();
    this.#stack.push(cleanup);
  }

  /** Adds a task that is aborted when the group begins to end and awaited in its place. Returns its removal. */
  addTask(call: Call, finished: Effect.Effect<unknown>): () => void {
    const abort = (): void => call.abort(abortError(`the bean's ${this.step} has begun`));
    const join: Cleanup = () => finished;
    if (this.state === "open") (this.#tasks ??= new Set()).add(abort);
    else abort();
    this.add(join);
    return () => {
      this.#tasks?.delete(abort);
      const index = this.#stack.lastIndexOf(join);
      if (index >= 0) this.#stack.splice(index, 1);
    };
  }

  get isEmpty(): boolean {
    this.#collect();
    return this.#stack.length === 0;
  }

  /** Runs every cleanup, last in first out, and adds to `failures`. The outcome is the first failure, if any. */
  unwind(exit: Outcome, budget: Budget, failures: Failure[], done: Done<Outcome>): void {
    this.exit = exit;
    this.state = "ending";
    this.#tasks?.forEach((abort) => abort());
    let result: Outcome = Exit.void;
    repeat((next) => {
      this.#collect();
      const cleanup = this.#stack.pop();
      if (cleanup === undefined) return false;
      new Call(this.actor, this.step, budget, this).run((call) => cleanup(this.exit, call), (outcome) => {
        if (outcome._tag === "Failure") {
          failures.push(...failuresOf(this.actor.name, this.step, outcome.cause));
          if (result._tag === "Success") result = outcome;
        }
        next();
      });
      return true;
    }, () => {
      this.end(this.exit);
      done(result);
    });
  }

  /** From now on, whatever is registered is cleaned up at once. */
  end(exit: Outcome): void {
    this.exit = exit;
    this.state = "ended";
    if (this.#scope) this.#scope.state = { _tag: "Closed", exit };
  }

  #collect(): void {
    if (this.#scope) { for (const finalizer of takeFinalizers(this.#scope)) this.#stack.push(finalizer); }
  }

  #runLate(cleanup: Cleanup): void {
    const { name, container } = this.actor;
    new Call(this.actor, this.step, undefined, this).run((call) => cleanup(this.exit, call), (outcome) => {
      if (outcome._tag === "Failure") emitFailures(container.app, failuresOf(name, this.step, outcome.cause));
    });
  }
}
