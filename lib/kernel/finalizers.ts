import type * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Scope from "effect/Scope";
import { type Done, inTurn } from "./async.ts";
import { abortError, Call, type Caller, type Hook, type Outcome } from "./call.ts";
import type { Deadline } from "./deadline.ts";
import { LinkedSet } from "./linked_set.ts";

class Entry<Step> {
  previous: Entry<Step> | undefined;
  next: Entry<Step> | undefined;

  /** `task` is the background task that it waits for. */
  constructor(readonly finalizer: Hook<Step>, readonly task: Call<Step> | undefined) {}
}

/** A scope that keeps nothing: what Effect adds to it goes to `register`, which returns the removal. */
function scopeOver(register: (finalizer: (exit: Outcome) => unknown) => () => void): Scope.Scope {
  const removals = new Map<unknown, () => void>();
  const finalizers = {
    size: Infinity, // Effect drops a map that it finds empty.
    set: (key: unknown, finalizer: (exit: Outcome) => unknown) => removals.set(key, register(finalizer)),
    delete: (key: unknown) => (removals.get(key)?.(), removals.delete(key)),
  };
  const scope = Scope.makeUnsafe();
  scope.state = { _tag: "Open", finalizers } as never;
  return scope;
}

let checked = false;

/** Effect does not promise to keep a scope's state as it is, and a change would silently lose every finalizer. */
function checkScopeInternals(): void {
  const scope = scopeOver(() => (checked = true, () => {}));
  Effect.runSyncExit(Scope.addFinalizer(scope, Effect.void));
  if (checked) return;
  throw new Error(
    "Cannot run an Effect as a hook: this version of Effect keeps a scope's finalizers in an unknown way, " +
      "so none would run. Upgrade Beanpole, or use effect 4.2.1",
  );
}

/**
 * Finalizers that run together, last in first out. Hooks that are Effects see them as their `Scope`. That is never
 * closed with `Scope.close`, which cannot leave a hung finalizer behind and go on to the next.
 */
export class Finalizers<Step> {
  readonly #stack = new LinkedSet<Entry<Step>>();
  #scope: Scope.Scope | undefined;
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
      this.#scope = scopeOver((finalizer) => {
        const entry = this.add(() => finalizer(this.exit));
        return () => this.#stack.delete(entry);
      });
      if (this.#state === "ended") this.#scope.state = { _tag: "Closed", exit: this.exit };
    }
    return this.#scope;
  }

  get isEmpty(): boolean {
    return this.#stack.isEmpty;
  }

  /** Once they have ended, it runs at once. */
  add(finalizer: Hook<Step>, task?: Call<Step>): Entry<Step> {
    const entry = new Entry(finalizer, task);
    if (this.#state === "ended") this.#runLate(finalizer);
    else this.#stack.add(entry);
    return entry;
  }

  /** Runs a task that is aborted when they begin to end, and awaited in its place among them. */
  fork(task: Call<Step>, hook: Hook<Step>, done: Done<Outcome>): void {
    let end!: () => void;
    const ended = new Promise<void>((resolve) => end = resolve);
    if (this.#state !== "open") this.#abort(task);
    const entry = this.add(() => ended, task);
    task.run(hook, (outcome) => {
      this.#stack.delete(entry);
      end();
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
    for (const { task } of this.#stack.list()) if (task) this.#abort(task);
    let result: Outcome = Exit.void;
    const run = ({ finalizer }: Entry<Step>, next: Done): void =>
      new Call(this.caller, this.step, deadline, this).run(finalizer, (outcome) => {
        if (outcome._tag === "Failure") {
          onFailure(outcome.cause);
          if (result._tag === "Success") result = outcome;
        }
        next();
      });
    inTurn(() => this.#stack.pop(), run, () => {
      this.end(ending);
      done(result);
    });
  }

  /** For when none is left to run. */
  end(ending: { readonly exit: Outcome | undefined }): void {
    this.#ending = ending;
    this.#state = "ended";
    if (this.#scope) this.#scope.state = { _tag: "Closed", exit: this.exit };
  }

  #abort(task: Call<Step>): void {
    task.abort(abortError(`its ${this.step} has begun`));
  }

  #runLate(finalizer: Hook<Step>): void {
    const call = new Call(this.caller, this.step, undefined, this);
    call.run(finalizer, (outcome) => {
      if (outcome._tag === "Failure") this.caller.failedLate(call, outcome.cause);
    });
  }
}
