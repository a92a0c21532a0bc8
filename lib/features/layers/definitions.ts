// Effect layers as beans: the plain layers in an app's list, and the layers that are given to `Bean.fromLayer`.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import { type AnyLayer, type Definition, definition } from "../../bean/definition.ts";
import { needOf, ownName } from "../../bean/needs.ts";
import type { AppContainer, Attempt } from "../../container/model.ts";
import { expose, makeSlot, outsideOfOwn, serviceInstance } from "../../container/slot.ts";
import { quote } from "../../errors/describe.ts";
import { WiringError } from "../../errors/errors.ts";
import { aKey, type AnyKey, check, checkFields, listOf, refuse, rule } from "../../errors/validate.ts";
import type { Blueprint } from "../../graph/blueprint.ts";
import { checkWiring } from "../../graph/wiring.ts";
import { build } from "../../lifecycle/build.ts";
import { StepContext } from "../../steps/context.ts";
import type { HookContext } from "../../types/bean.ts";
import { buildLayer } from "./nested.ts";
import { BuiltServices } from "./services.ts";
import { warnOfLostSettings } from "./warnings.ts";

/** Builds the plain layers and adds their services to the app. Only then can the wiring check be finished. */
export const buildPlainLayers = Effect.fnUntraced(
  function* (app: AppContainer, blueprint: Blueprint, attempt: Attempt) {
    const built = new BuiltServices(blueprint.overrides);
    const slots = [...blueprint.layers].map(([layer, index]) => {
      const bean = definition(`layer at index ${index}`, {
        kind: "part",
        acquire: (_, ctx) => buildLayer(layer, ctx, built),
      });
      return makeSlot(app, bean, index - Number.MAX_SAFE_INTEGER);
    });
    app.env.histories.unshift(...slots.map((slot) => slot.history!));
    const layers = (yield* build(slots, attempt)).map(({ value }) => value as Context.Context<never>);
    if (attempt.cancelled) return;

    const problems: string[] = [];
    const provided = new Map<string, unknown>();
    for (const [name, value] of layers.flatMap((layer) => [...layer.mapUnsafe])) {
      if (blueprint.overrides.has(name)) continue;
      const known = app.slots.get(name);
      if (known && app.live(known)?.value !== value) {
        const sources = [...blueprint.layers.keys()].filter((_, index) => layers[index].mapUnsafe.has(name));
        problems.push(blueprint.clashOf(name, sources));
      }
      if (!known) expose(app, built.find(name, value) ?? serviceInstance(app, name, value));
      provided.set(name, value);
    }
    app.env.addServices(Context.makeUnsafe(provided));
    app.env.beginSpan("boot", app.parent?.env);

    const isMade = (name: string): boolean =>
      built.has(name) || layers.some((layer) => layer.mapUnsafe.has(name));
    for (const [name, problem] of blueprint.unmatched) if (!isMade(name)) problems.push(problem);
    checkWiring(blueprint.graph, outsideOfOwn(app, blueprint.graph), problems);
    if (problems.length > 0) attempt.refuse(new WiringError("start the app", problems));
  },
);

let anonymousLayers = 0;

export function layerDefinitions(
  layer: AnyLayer,
  keys: { provides: readonly AnyKey[]; needs?: readonly AnyKey[] },
): Definition[] {
  const action = "define a bean from a layer";
  check(action, "the first argument", layer, rule("a layer", Layer.isLayer));
  checkFields(action, keys, { provides: listOf(aKey), needs: listOf(aKey) }, ["provides"]);
  const provides = [...new Map(keys.provides.map((key) => [ownName(action, key), key])).values()];
  const needs = (keys.needs ?? []).map((key) => needOf(key));
  const pick = (services: unknown, key: AnyKey): unknown =>
    Context.getOrElse(
      services as Context.Context<never>,
      key,
      () => refuse(`build ${quote(key.key)}`, `its layer does not provide it. Correct "provides"`),
    );
  const buildWhole = (ctx: HookContext): Effect.Effect<unknown, unknown, unknown> =>
    Effect.tap(
      buildLayer(layer, ctx),
      (services) => Effect.sync(() => warnOfLostSettings(StepContext.instanceOf(ctx), services, provides)),
    );
  if (provides.length === 1) {
    const [key] = provides;
    const acquire: Definition["acquire"] = (_, ctx) => Effect.map(buildWhole(ctx), (all) => pick(all, key));
    return [definition(key.key, { key, needs, acquire })];
  }
  // The whole layer is one bean, and each key is another, so that one key can be needed, processed or overridden.
  const name = provides.map(({ key }) => key).join(" + ") || `layer ${++anonymousLayers}`;
  const whole = definition(name, {
    kind: "part",
    needs,
    lazy: provides.length > 0,
    acquire: (_, ctx) => buildWhole(ctx),
  });
  const all = needOf(Context.Service(name), "all");
  const each = provides.map((key) =>
    definition(key.key, { key, needs: [all], acquire: ({ all }) => Effect.succeed(pick(all, key)) })
  );
  return [...each, whole];
}
