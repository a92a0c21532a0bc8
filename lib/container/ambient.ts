import { AsyncLocalStorage } from "node:async_hooks";
import type { Outcome } from "../kernel/call.ts";
import type { Tether } from "../kernel/state.ts";
import type { AppContainer, Instance, Lock, ScopeContainer, StepCall, StepHook } from "./model.ts";

/** What the running code is part of. Effect's fibers carry it across their waits, as promises do. */
interface Ambient {
  readonly scope: Readonly<Tether<ScopeContainer>> | undefined;
  /** The lock whose holder it works for, or is waited for by. */
  readonly lock: Lock | undefined;
  readonly call: Readonly<Tether<StepCall>> | undefined;
  readonly outer: Ambient | undefined;
}

const storage = new AsyncLocalStorage<Ambient | undefined>();

/** The call whose hook is on the stack. Null for one that is not a bean's. */
let running: StepCall | null | undefined;

/** The innermost scope of `app`'s family that is not closed. */
export function currentScope(app: AppContainer): ScopeContainer | undefined {
  for (let ambient = storage.getStore(); ambient; ambient = ambient.outer) {
    const scope = ambient.scope?.target;
    if (scope?.app.root === app.root) return scope;
  }
}

/** Whether the running code is part of `scope`, or of one that was opened inside it. */
export function isInside(scope: ScopeContainer): boolean {
  let ambient = storage.getStore();
  while (ambient && ambient.scope !== scope.tether) ambient = ambient.outer;
  return ambient !== undefined;
}

export const currentLock = (): Lock | undefined => storage.getStore()?.lock;

/** The bean's hook or task that the running code is part of, if that has not ended. */
export function currentCall(): StepCall | undefined {
  const call = running === undefined ? storage.getStore()?.call?.target : running;
  return call?.isPending ? call : undefined;
}

/** The same, unless it is a task, for which no step waits. */
export function currentStep(): StepCall | undefined {
  const call = currentCall();
  return call?.guard ? call : undefined;
}

const invoke = (call: StepCall, hook: StepHook): Outcome | undefined => call.invoke(hook);

/** Runs a hook. To `follow` it across its waits costs as much as a whole step. */
export function inHook(
  bean: Instance | undefined,
  call: StepCall,
  hook: StepHook,
  follow: boolean,
): Outcome | undefined {
  const previous = running;
  running = bean ? call : null;
  try {
    if (!follow) return call.invoke(hook);
    const outer = storage.getStore();
    return storage.run(
      { scope: outer?.scope, lock: outer?.lock, call: call.tether, outer: outer?.outer },
      invoke,
      call,
      hook,
    );
  } finally {
    running = previous;
  }
}

/** Without this function Effect's fibers lose track of the scope, and one request would be given another's. */
export function checkRuntime(): void {
  if (typeof process.getBuiltinModule === "function") return;
  throw new Error(
    "Cannot enter a scope: this runtime has no process.getBuiltinModule. " +
      "Use Node 20.16, Node 22.3, Bun 1.4.4 or Deno 2.8, or a later one",
  );
}

export function inScope<A>(scope: ScopeContainer, run: () => A): A {
  let outer = storage.getStore();
  const call = currentCall()?.tether;
  if (outer?.scope === scope.tether && outer.call === call) return run();
  const lock = outer?.lock;
  // Work that schedules its successor from inside its scope would otherwise grow this chain for ever.
  while (outer && outer.scope?.target === undefined) outer = outer.outer;
  return storage.run({ scope: scope.tether, lock, call, outer }, run);
}

export function withLock<A>(lock: Lock, run: () => A): A {
  return storage.run({ scope: undefined, lock, call: undefined, outer: undefined }, run);
}

/** For work on an app's own beans, whose timers and tasks must not belong to the request that set it off. */
export function outsideScopes<A>(app: AppContainer, run: () => A): A {
  if (storage.getStore() === undefined) return run();
  const { lock } = app;
  return lock?.waitsFor(app) ? withLock(lock, run) : storage.run(undefined, run);
}
