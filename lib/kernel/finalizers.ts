import type * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Scope from "effect/Scope";
import { type Continuation, inTurn } from "./async.ts";
import { abortError, type AnyExit, Call, type Caller, type Hook } from "./call.ts";
import type { Deadline } from "./deadline.ts";
import { LinkedSet } from "./linked_set.ts";
import { effectName, probe, unsupported } from "./runtime.ts";

class Entry<Step> {
  previous: Entry<Step> | undefined;
  next: Entry<Step> | undefined;

  /** `task` is the background task that this finalizer waits for, if any. */
  constructor(readonly finalizer: Hook<Step>, readonly task: Call<Step> | undefined) {}
}

/** An Effect scope that passes each finalizer to `register`. `register` returns a function that removes it again. */
function scopeOver(register: (finalizer: (exit: AnyExit) => unknown) => () => void): Scope.Scope {
  const removals = new Map<unknown, () => void>();
  const finalizers = {
    size: Infinity, // Effect drops a map that it finds empty.
    set: (key: unknown, finalizer: (exit: AnyExit) => unknown) => removals.set(key, register(finalizer)),
    delete: (key: unknown) => (removals.get(key)?.(), removals.delete(key)),
  };
  const scope = Scope.makeUnsafe();
  scope.state = { _tag: "Open", finalizers } as never;
  return scope;
}

/** Whether `scopeOver` still works. It relies on Effect's internals, and a change there would lose finalizers. */
const hearsOfFinalizers = probe(() => {
  let hasHeard = false;
  Effect.runSync(Scope.addFinalizer(scopeOver(() => (hasHeard = true, () => {})), Effect.void));
  return hasHeard;
});

const UNKNOWN_SCOPE = "keeps a scope's finalizers in an unknown way, so none would run";

/**
 * A stack of finalizers, run last in, first out. A hook that is an Effect sees the stack as its `Scope`.
 * `Scope.close` is never used, because it cannot abandon a hung finalizer and go on to the next.
 */
export class Finalizers<Step> {
  readonly #stack = new LinkedSet<Entry<Step>>();
  #scope: Scope.Scope | undefined;
  #state: "open" | "ending" | "ended" = "open";
  #ending: { readonly exit: AnyExit | undefined } | undefined;

  constructor(readonly caller: Caller<Step>, readonly step: Step) {}

  get state(): "open" | "ending" | "ended" {
    return this.#state;
  }

  get exit(): AnyExit {
    return this.#ending?.exit ?? Exit.void;
  }

  get scope(): Scope.Scope {
    if (this.#scope === undefined) {
      if (!hearsOfFinalizers()) throw unsupported("run an Effect as a hook", UNKNOWN_SCOPE, effectName());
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

  /** Adds a finalizer. If the stack has already ended, the finalizer runs at once. */
  add(finalizer: Hook<Step>, task?: Call<Step>): Entry<Step> {
    const entry = new Entry(finalizer, task);
    if (this.#state === "ended") this.#runLate(finalizer);
    else this.#stack.add(entry);
    return entry;
  }

  /** Runs a background task. The task is aborted when `unwind` begins, and awaited at its position in the stack. */
  fork(task: Call<Step>, hook: Hook<Step>, done: Continuation<AnyExit>): void {
    let end!: () => void;
    const ended = new Promise<void>((resolve) => end = resolve);
    if (this.#state !== "open") this.#abort(task);
    const entry = this.add((wait) => {
      wait.advice = task.advice;
      return ended;
    }, task);
    task.run(hook, (exit) => {
      this.#stack.delete(entry);
      end();
      done(exit);
    });
  }

  /** Runs every finalizer. Each sees the current value of `ending.exit`. `done` gets the first failure, if any. */
  unwind(
    ending: { readonly exit: AnyExit | undefined },
    deadline: Deadline,
    onFailure: (cause: Cause.Cause<unknown>) => void,
    done: Continuation<AnyExit>,
  ): void {
    this.#ending = ending;
    this.#state = "ending";
    for (const { task } of this.#stack.list()) if (task) this.#abort(task);
    let result: AnyExit = Exit.void;
    const run = ({ finalizer }: Entry<Step>, next: Continuation): void =>
      new Call(this.caller, this.step, deadline, this).run(finalizer, (exit) => {
        if (exit._tag === "Failure") {
          onFailure(exit.cause);
          if (result._tag === "Success") result = exit;
        }
        next();
      });
    inTurn(() => this.#stack.pop(), run, () => {
      this.end(ending);
      done(result);
    });
  }

  /** Marks the stack as ended. Call it only when no finalizer is left to run. */
  end(ending: { readonly exit: AnyExit | undefined }): void {
    this.#ending = ending;
    this.#state = "ended";
    if (this.#scope) this.#scope.state = { _tag: "Closed", exit: this.exit };
  }

  #abort(task: Call<Step>): void {
    task.abort(abortError(`its ${this.step} has begun`));
  }

  #runLate(finalizer: Hook<Step>): void {
    const call = new Call(this.caller, this.step, undefined, this);
    call.run(finalizer, (exit) => {
      if (exit._tag === "Failure") this.caller.failedLate(call, exit.cause);
    });
  }
}
