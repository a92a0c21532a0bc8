import { AsyncLocalStorage } from "node:async_hooks";
import type { AppContainer, ScopeContainer } from "./container.ts";
import type { Swap } from "./swap.ts";

/** What the running code is part of. Effect's fibers carry it across their waits, as promises do. */
interface Ambient {
  readonly scope: ScopeContainer | undefined;
  /** The replacement that it works for, or that is waiting for it. */
  readonly swap: Swap | undefined;
  readonly outer: Ambient | undefined;
}

const storage = new AsyncLocalStorage<Ambient | undefined>();

/** The innermost scope of `app`'s family that is not closed. */
export function currentScope(app: AppContainer): ScopeContainer | undefined {
  for (let ambient = storage.getStore(); ambient; ambient = ambient.outer) {
    const { scope } = ambient;
    if (scope?.app.root === app.root && scope.state !== "closed") return scope;
  }
}

export const currentSwap = (): Swap | undefined => storage.getStore()?.swap;

export function inScope<A>(scope: ScopeContainer, run: () => A): A {
  let outer = storage.getStore();
  const swap = outer?.swap;
  // Work that schedules its successor from inside its scope would otherwise grow this chain for ever.
  while (outer && (outer.scope === undefined || outer.scope.state === "closed")) outer = outer.outer;
  return storage.run({ scope, swap, outer }, run);
}

export function inSwap<A>(swap: Swap, run: () => A): A {
  return storage.run({ scope: undefined, swap, outer: undefined }, run);
}

/** For work on an app's own beans, whose timers and tasks must not belong to the request that set it off. */
export function outsideScopes<A>(app: AppContainer, run: () => A): A {
  if (storage.getStore() === undefined) return run();
  const { swap } = app.root;
  return swap?.waitsFor(app) ? inSwap(swap, run) : storage.run(undefined, run);
}
