import { AsyncLocalStorage } from "node:async_hooks";
import * as Effect from "effect/Effect";
import { effectName, probe, unsupported } from "../kernel/runtime.ts";
import type { ClearableRef } from "../kernel/state.ts";
import type { AppContainer, Lock, ScopeContainer, StepCall, StepHook } from "./model.ts";

/**
 * The async context: the scope, lock and hook that the running code is in. Fibers and promises keep it across
 * waits.
 */
interface Ambient {
  readonly scope: ScopeContainer["ref"] | undefined;
  /** The lock that the running code may bypass, because the lock's holder runs this code or waits for it. */
  readonly lock: Lock | undefined;
  readonly call: Readonly<ClearableRef<StepCall>> | undefined;
  readonly outer: Ambient | undefined;
}

const storage = new AsyncLocalStorage<Ambient | undefined>();

/** The innermost open scope that the running code is in, among those of `app`'s family. */
export function currentScope(app: AppContainer): ScopeContainer | undefined {
  for (let ambient = storage.getStore(); ambient; ambient = ambient.outer) {
    const scope = ambient.scope?.target;
    if (scope?.app.root === app.root) return scope;
  }
}

/** Whether the innermost scope of `app`'s family that the running code is part of has closed. */
export function hasOutlivedScope(app: AppContainer): boolean {
  let ambient = storage.getStore();
  while (ambient && ambient.scope?.root !== app.root) ambient = ambient.outer;
  return ambient !== undefined && ambient.scope!.target === undefined;
}

/** Whether the running code is in `scope`, or in a scope that was opened inside it. */
export function isInside(scope: ScopeContainer): boolean {
  let ambient = storage.getStore();
  while (ambient && ambient.scope !== scope.ref) ambient = ambient.outer;
  return ambient !== undefined;
}

/** Whether the running code is part of a scope of any app, even one that has closed. */
export const isInAnyScope = (): boolean => storage.getStore()?.scope !== undefined;

/** The innermost scope of any app that the running code is part of, unless that scope has closed. */
export const innermostScope = (): ScopeContainer | undefined => storage.getStore()?.scope?.target;

export const currentLock = (): Lock | undefined => storage.getStore()?.lock;

/** The call of the hook or task that the running code is in, unless that call has ended. */
export function currentCall(): StepCall | undefined {
  return storage.getStore()?.call?.target;
}

/** Like `currentCall`, but without background tasks, because no step waits for those. */
export function currentStep(): StepCall | undefined {
  const call = currentCall();
  return call?.interrupter ? call : undefined;
}

/** Runs a function in some async context. */
export type Activate = <A>(run: () => A) => A;

/** Runs a hook. Every bean that the hook looks up, even after an `await`, is attributed to `asker`. */
export function inHook(
  asker: StepCall | undefined,
  call: StepCall,
  hook: StepHook,
  activate?: Activate,
): unknown {
  const { scope, lock, outer } = storage.getStore() ?? {};
  const ambient = { scope, lock, outer, call: asker?.ref };
  return activate ? activate(() => storage.run(ambient, hook, call)) : storage.run(ambient, hook, call);
}

/** Effect does not promise that a fiber keeps its own async context when other code wakes it. */
const fibersKeepContext = probe(() => {
  const own: Ambient = { scope: undefined, lock: undefined, call: undefined, outer: undefined };
  let wake!: (next: Effect.Effect<void>) => void;
  let seen: Ambient | undefined;
  const waiting = Effect.map(
    Effect.callback<void>((resume) => void (wake = resume)),
    () => seen = storage.getStore(),
  );
  storage.run(own, () => Effect.runFork(waiting));
  wake(Effect.void);
  return seen === own;
});

/** Effect's fibers need `process.getBuiltinModule` to keep the async context. Without it, requests would mix scopes. */
export function checkRuntime(): void {
  if (fibersKeepContext()) return;
  if (typeof process.getBuiltinModule === "function") {
    throw unsupported(
      "enter a scope",
      "loses a fiber's async context, so requests would mix their scopes",
      effectName(),
    );
  }
  throw new Error(
    "Cannot enter a scope: this runtime has no process.getBuiltinModule. " +
      "Use Node 20.16, Node 22.3, Bun 1.4.4 or Deno 2.8, or a later one",
  );
}

export function inScope<A>(scope: ScopeContainer, run: () => A): A {
  let outer = storage.getStore();
  if (outer?.scope === scope.ref) return run();
  const { lock, call } = outer ?? {};
  // Closed scopes are skipped, or work that schedules its successor from inside its scope would grow this chain for
  // ever.
  while (outer && outer.scope?.target === undefined) outer = outer.outer;
  return storage.run({ scope: scope.ref, lock, call, outer }, run);
}

export function withLock<A>(lock: Lock, run: () => A): A {
  return storage.run({ scope: undefined, lock, call: undefined, outer: undefined }, run);
}

/** Calls `run` outside the current scopes and hook. */
export function outsideScopes<A>(app: AppContainer, run: () => A, enter = (run: () => A): A => run()): A {
  const lock = app.lock?.waitsFor(app) ? app.lock : undefined;
  return enter(() => lock ? withLock(lock, run) : storage.run(undefined, run));
}

/** Calls `run` in the app's boot context, so that a singleton's timers and tasks inherit nothing from a request. */
export const asApp = <A>(app: AppContainer, run: () => A): A => outsideScopes(app, run, app.inBootContext);
