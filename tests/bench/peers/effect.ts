// Layers with acquireRelease, each provided with its needs, in a ManagedRuntime.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import * as ManagedRuntime from "effect/ManagedRuntime";
import type { Part, Peer } from "./peer.ts";

const after = (result: Promise<unknown> | void) => result ? Effect.promise(() => result) : Effect.void;

function define(parts: readonly Part[], keys: Map<string, Context.Service<object, object>>, init: boolean) {
  for (const { name } of parts) keys.set(name, Context.Service<object>(name));
  const names = new Set(parts.map(({ name }) => name));
  const layers = new Map<string, Layer.Layer<object>>();
  for (const part of parts) {
    const acquire = Effect.flatMap(
      Effect.all(part.needs.map((name) => keys.get(name)!)),
      (needs) =>
        Effect.acquireRelease(Effect.sync(() => part.acquire(needs)), (self) => after(part.release(self))),
    );
    const own = Layer.effect(
      keys.get(part.name)!,
      init ? Effect.tap(acquire, (self) => Effect.promise(() => part.init(self))) : acquire,
    );
    const inScope = part.needs.filter((name) => names.has(name));
    // Suspending makes the whole composition one memoised layer, or it would be walked once for each path to it.
    layers.set(
      part.name,
      Layer.suspend(() =>
        inScope.length
          ? Layer.provide(own, inScope.map((name) => layers.get(name)!) as [Layer.Layer<object>])
          : own
      ) as Layer.Layer<object>,
    );
  }
  return Layer.mergeAll(...[...layers.values()] as [Layer.Layer<object>]);
}

export default {
  boot(parts) {
    const runtime = ManagedRuntime.make(define(parts, new Map(), true));
    return { ready: runtime.context(), close: () => runtime.dispose() };
  },
  async scopes(parts, scoped) {
    const keys = new Map<string, Context.Service<object, object>>();
    const runtime = ManagedRuntime.make(define(parts, keys, false));
    await runtime.context();
    const layer = define(scoped, keys, false);
    const request = Effect.provide(Effect.all(scoped.map(({ name }) => keys.get(name)!)), layer);
    return { once: () => runtime.runPromise(request), close: () => runtime.dispose() };
  },
} satisfies Peer;
