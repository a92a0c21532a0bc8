// Layers with acquireRelease, each provided with its needs, in a ManagedRuntime.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import * as ManagedRuntime from "effect/ManagedRuntime";
import type { Part, Peer } from "./peer.ts";

const after = (result: Promise<unknown> | void) => result ? Effect.promise(() => result) : Effect.void;

function define(parts: readonly Part[]) {
  const keys = new Map<string, Context.Service<object, object>>();
  for (const { name } of parts) keys.set(name, Context.Service<object>(name));
  const layers = new Map<string, Layer.Layer<object>>();
  for (const part of parts) {
    const acquire = Effect.flatMap(
      Effect.all(part.needs.map((name) => keys.get(name)!)),
      (needs) =>
        Effect.acquireRelease(Effect.sync(() => part.acquire(needs)), (self) => after(part.release(self))),
    );
    const own = Layer.effect(
      keys.get(part.name)!,
      Effect.tap(acquire, (self) => Effect.promise(() => part.init(self))),
    );
    // Suspending makes the whole composition one memoised layer, or it would be walked once for each path to it.
    layers.set(
      part.name,
      Layer.suspend(() =>
        part.needs.length
          ? Layer.provide(own, part.needs.map((name) => layers.get(name)!) as [Layer.Layer<object>])
          : own
      ) as Layer.Layer<object>,
    );
  }
  return Layer.mergeAll(...[...layers.values()] as [Layer.Layer<object>]);
}

export default {
  boot(parts) {
    const runtime = ManagedRuntime.make(define(parts));
    return { ready: runtime.context(), close: () => runtime.dispose() };
  },
} satisfies Peer;
