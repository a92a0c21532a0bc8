// What beans as layers need from Effect that Effect does not promise, with the checks that it still holds.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import * as Layer from "effect/Layer";
import * as LayerMap from "effect/LayerMap";
import * as Scope from "effect/Scope";
import { probe } from "../../kernel/runtime.ts";

/**
 * Call this as a layer is built. The result tells, as the layer closes, whether a cache such as `LayerMap` built
 * it. A cache builds in a fiber that ends at once, and puts the scope that it later closes in that fiber's
 * context. `Effect.provide` keeps its scope out of the context.
 */
export function watchForCache(
  builder: Fiber.Fiber<unknown, unknown>,
  context: Context.Context<never>,
): () => boolean {
  const isClosed = (): boolean => Context.getOrUndefined(context, Scope.Scope)?.state._tag === "Closed";
  const wasOpen = !isClosed();
  return () => wasOpen && builder.pollUnsafe() !== undefined && isClosed();
}

/** Whether failed work under `LayerMap` is still told from a success, by its exit or by `watchForCache`. */
export const recognisesCaches: () => boolean = probe(() => {
  let wouldRollBack = false;
  const layer = Layer.fromBuild((_, scope) => {
    const builder = Fiber.getCurrent()!;
    const isCached = watchForCache(builder, builder.context);
    const closed = Scope.addFinalizerExit(
      scope,
      ({ _tag }) => Effect.sync(() => wouldRollBack = _tag === "Failure" || isCached()),
    );
    return Effect.as(closed, Context.empty() as Context.Context<unknown>);
  });
  const work = Effect.flatMap(
    LayerMap.make(() => layer),
    (map) => Effect.provide(Effect.fail("work"), map.get(0)),
  );
  Effect.runSyncExit(Effect.scoped(work));
  return wouldRollBack;
});

/**
 * Whether `Layer.mergeAll` still begins a build in the program's fiber, and each `Effect.provide` still has a memo
 * map of its own, which is in the context.
 */
export const knowsHowLayersBuild: () => boolean = probe(() => {
  const seen = new Set<Layer.MemoMap>();
  const program = Effect.withFiber((fiber) => {
    const layer = Layer.fromBuild((memoMap) => {
      const isCurrent = Context.getOrUndefined(fiber.context, Layer.CurrentMemoMap) === memoMap;
      if (isCurrent && Fiber.getCurrent() === fiber) seen.add(memoMap);
      return Effect.succeed(Context.empty());
    });
    return Effect.provide(Effect.provide(Effect.void, layer), Layer.mergeAll(Layer.empty, layer));
  });
  Effect.runSync(program);
  return seen.size === 2;
});
