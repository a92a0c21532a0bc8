import type * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Scope from "effect/Scope";
import { type Done, inTurn } from "./async.ts";
import { abortError, Call, type Caller, type Hook, type Outcome } from "./call.ts";
import type { Deadline } from "./deadline.ts";
import { Observable } from "./state.ts";

/** The top of a stack of finalizers. */
class Entry<Step> {
  constructor(readonly finalizer: Hook<Step>, public below: Entry<Step> | undefined) {}
}

function takeFinalizers(scope: Scope.Scope): Iterable<(exit: Outcome) => unknown> {
  if (scope.state._tag !== "Open") return [];
  const { finalizer, finalizers } = scope.state;
  scope.state = { _tag: "Empty" };
  return finalizer ? [finalizer] : finalizers?.values() ?? [];
}

let checked = false;

/** Effect does not promise to keep a scope's state as it is, and a change would silently lose every finalizer. */
function checkScopeInternals(): void {
  const scope = Scope.makeUnsafe();
  const takes = (count: number): boolean => {
    for (let index = 0; index < count; index++) Effect.runSync(Scope.addFinalizer(scope, Effect.void));
    return [...takeFinalizers(scope)].length === count;
  };
  checked = takes(1) && takes(2);
  if (checked) return;
  throw new Error(
    "Cannot run an Effect as a hook: this version of Effect keeps a scope's finalizers in an unknown way, " +
      "so none would run. Upgrade Beanpole, or use effect 4.2.1",
  );
}

/**
 * Finalizers that run together, last in first out. Hooks that are Effects see them as their `Scope`.
 *
 * That is never closed with `Scope.close`, which cannot leave a hung finalizer behind and go on to the next. Its
 * finalizers are moved to a stack instead, in their order, and each is run under the deadline.
 */
export class Finalizers<Step> {
  #top: Entry<Step> | undefined;
  #scope: Scope.Scope | undefined;
  /** The background tasks that are still running. */
  #tasks: Set<Call<Step>> | undefined;
  #state: "open" | "ending" | "ended" = "open";
  #ending: { readonly exit: Outcome | undefined } | undefined;

  constructor(readonly caller: Caller<Step>, readonly step: Step) {}

  get state(): "open" | "ending" | "ended" {
    return this.#state;
  }

  get exit(): Outcome {
    return this.#ending?.exit ?? Exit.void;
  }

  get scope(): Scope.Scope {
    if (this.#scope === undefined) {
      if (!checked) checkScopeInternals();
      this.#scope = Scope.makeUnsafe();
      if (this.#state === "ended") this.#scope.state = { _tag: "Closed", exit: this.exit };
    }
    return this.#scope;
  }

  get isEmpty(): boolean {
    this.#collect();
    return this.#top === undefined;
  }

  /** Once they have ended, it runs at once. */
  add(finalizer: Hook<Step>): void {
    if (this.#state === "ended") return this.#runLate(finalizer);
    this.#collect();
    this.#top = new Entry(finalizer, this.#top);
  }

  /** Runs a task that is aborted when they begin to end, and awaited in its place among them. */
  fork(task: Call<Step>, hook: Hook<Step>, done: Done<Outcome>): void {
    const progress = new Observable();
    let over = false;
    const join = (): unknown => progress.until(() => over);
    if (this.#state === "open") (this.#tasks ??= new Set()).add(task);
    else this.#abort(task);
    this.add(join);
    task.run(hook, (outcome) => {
      over = true;
      this.#tasks?.delete(task);
      this.#remove(join);
      progress.changed();
      done(outcome);
    });
  }

  /** Runs them all. Each sees `ending.exit` as it is by then. The outcome is the first failure, if any. */
  unwind(
    ending: { readonly exit: Outcome | undefined },
    deadline: Deadline,
    onFailure: (cause: Cause.Cause<unknown>) => void,
    done: Done<Outcome>,
  ): void {
    this.#ending = ending;
    this.#state = "ending";
    this.#tasks?.forEach((task) => this.#abort(task));
    let result: Outcome = Exit.void;
    const run = (finalizer: Hook<Step>, next: Done): void =>
      new Call(this.caller, this.step, deadline, this).run(finalizer, (outcome) => {
        if (outcome._tag === "Failure") {
          onFailure(outcome.cause);
          if (result._tag === "Success") result = outcome;
        }
        next();
      });
    inTurn(() => this.#pop(), run, () => {
      this.#state = "ended";
      if (this.#scope) this.#scope.state = { _tag: "Closed", exit: this.exit };
      done(result);
    });
  }

  #pop(): Hook<Step> | undefined {
    this.#collect();
    const top = this.#top;
    this.#top = top?.below;
    return top?.finalizer;
  }

  #abort(task: Call<Step>): void {
    task.abort(abortError(`its ${this.step} has begun`));
  }

  #collect(): void {
    if (this.#scope) this.#adopt(takeFinalizers(this.#scope));
  }

  #adopt(finalizers: Iterable<(exit: Outcome) => unknown>): void {
    for (const finalizer of finalizers) this.#top = new Entry(() => finalizer(this.exit), this.#top);
  }

  #remove(finalizer: Hook<Step>): void {
    if (this.#top?.finalizer === finalizer) this.#top = this.#top.below;
    else {
      let above = this.#top;
      while (above && above.below?.finalizer !== finalizer) above = above.below;
      if (above) above.below = above.below!.below;
    }
  }

  #runLate(finalizer: Hook<Step>): void {
    const call = new Call(this.caller, this.step, undefined, this);
    call.run(finalizer, (outcome) => {
      if (outcome._tag === "Failure") this.caller.failedLate(call, outcome.cause);
    });
  }
}
