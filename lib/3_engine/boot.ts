import * as Context from "effect/Context";
import * as Duration from "effect/Duration";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import { type AnyKey, definition, isEager } from "../1_definitions/definition.ts";
import { CloseError, type Failure, WiringError } from "../1_definitions/errors.ts";
import type { Blueprint } from "../2_graph/blueprint.ts";
import { checkWiring, sharedNames, twoBeans } from "../2_graph/wiring.ts";
import { Attempt } from "./attempt.ts";
import { build } from "./build.ts";
import type { Call } from "./call.ts";
import { closeApp } from "./close.ts";
import type { AppContainer, Slot } from "./container.ts";
import { Setback, timeoutError } from "./failures.ts";
import { spawn } from "./fibers.ts";
import { buildLayer, Lodging } from "./guests.ts";
import { announce } from "./listeners.ts";
import { beginTransition, transition, warn } from "./observe.ts";
import { startWanted } from "./running.ts";
import { install, isKnownInput, outsideOf, ownSlot, publish, publishServices, service } from "./slots.ts";

const SHARED_NAME = "two different key classes have this string, so they are one key when the app runs. " +
  "Give each its own string, or import one class in both places";

interface BootOptions {
  readonly signal?: AbortSignal;
  readonly startTimeout: number;
  /** Builds lazy singletons too, for a layer, whose services must all exist. */
  readonly everything: boolean;
  readonly asker: Call | undefined;
}

/** Gives the app its slots. It throws if `phaseOf` does, and nothing has run by then. */
export function furnish(app: AppContainer, { graph, scopedBy }: Blueprint): void {
  for (const bean of graph.values()) {
    if (!isKnownInput(app, bean)) install(app, bean).scopedBy = scopedBy.get(bean.name);
  }
  app.parent?.children.add(app);
}

/** Builds and starts a furnished app. If that fails, the app is closed by the time the failure is known. */
export const boot = Effect.fnUntraced(
  function* (app: AppContainer, blueprint: Blueprint, options: BootOptions) {
    const attempt = app.boot = new Attempt(app, "transition", options.asker);
    attempt.onCancel = () => closeApp(app, Exit.die(attempt.refusal ?? attempt.failures[0].cause));

    yield* transition(
      app,
      "boot",
      Effect.gen(function* () {
        const outside = (name: string): AnyKey | undefined => app.parent?.lookup(name)?.definition.key;
        for (const name of sharedNames(blueprint.graph.values(), outside)) warn(app, name, SHARED_NAME);
        const disarm = arm(app, attempt, options);
        if (blueprint.layers.size > 0) yield* buildPlainLayers(app, blueprint, attempt);
        publishServices(app, blueprint.graph.values());
        const eager = [...app.slots.values()].filter(({ definition }) =>
          isEager(definition) ||
          (options.everything && definition.lifetime === "singleton" && definition.kind !== "part")
        );
        yield* build(eager, attempt);
        if (!attempt.cancelled) app.wanted = "auto";
        yield* startWanted(app, attempt);
        disarm();
        app.bootTime = app.age();
        app.boot = undefined;
        attempt.end();
        if (!attempt.cancelled) {
          app.state = "running";
          const failures: Failure[] = [];
          yield* announce(app, "started", failures);
          if (failures.length > 0) {
            attempt.fail(failures);
          }
        }
        if (!attempt.cancelled) return;
        // What else failed belongs to the close, so that its callers hear of it too.
        if (!attempt.refusal) app.failures.push(...attempt.failures.splice(1));
        return yield* Effect.fail(attempt.refusal ?? attempt.failures[0].cause);
      }),
    ).pipe(Effect.ignore);
    if (!attempt.cancelled) return;

    yield* Fiber.join(closeApp(app));
    const { refusal } = attempt;
    if (!refusal) {
      return yield* Effect.fail(
        new Setback([attempt.failures[0], ...app.failures], attempt.neededBy),
      );
    }
    if (app.failures.length > 0) refusal.cause = new CloseError("roll back", app.failures);
    return yield* Effect.fail(refusal);
  },
);

/** Lets the signal and the timeout cancel the boot. Returns the undoing. */
function arm(app: AppContainer, attempt: Attempt, { signal, startTimeout }: BootOptions): () => void {
  const onAbort = (): void => attempt.abort(signal!.reason);
  if (signal?.aborted) onAbort();
  signal?.addEventListener("abort", onAbort);
  const timer = startTimeout === Infinity ? undefined : spawn(
    Effect.map(
      app.clock.sleep(Duration.millis(startTimeout)),
      () =>
        attempt.abort(
          timeoutError(
            `the boot outlasted startTimeout (${startTimeout} ms). Speed this step up, or allow longer`,
          ),
        ),
    ),
  );
  return () => {
    signal?.removeEventListener("abort", onAbort);
    timer?.interruptUnsafe();
  };
}

/** Builds the plain layers, makes what they provide visible, and finishes the checks that waited for them. */
const buildPlainLayers = Effect.fnUntraced(
  function* (app: AppContainer, blueprint: Blueprint, attempt: Attempt) {
    const lodging = new Lodging(blueprint.overrides);
    const slots: Slot[] = [...blueprint.layers].map(([layer, index]) =>
      ownSlot(
        app,
        definition(`layer at index ${index}`, {
          kind: "part",
          acquire: (_, ctx) => buildLayer(layer, ctx, lodging),
        }),
        index - Number.MAX_SAFE_INTEGER,
      )
    );
    app.histories.unshift(...slots.map((slot) => slot.history!));
    const layers = yield* build(slots, attempt);
    if (attempt.cancelled) return;

    const problems: string[] = [];
    const provided = new Map<string, unknown>();
    for (const layer of layers) {
      for (const [name, value] of (layer.value as Context.Context<never>).mapUnsafe) {
        const known = app.slots.get(name);
        if (blueprint.overrides.has(name)) continue;
        if (known && app.live.get(known)?.value !== value) problems.push(twoBeans(name));
        if (!known) publish(app, lodging.find(name, value) ?? service(app, name, value));
        provided.set(name, value);
      }
    }
    app.provide(Context.merge(app.context, Context.makeUnsafe(provided)));
    beginTransition(app, "boot");

    const made = (name: string): boolean =>
      lodging.has(name) || layers.some(({ value }) => (value as Context.Context<never>).mapUnsafe.has(name));
    for (const [name, problem] of blueprint.unmatched) if (!made(name)) problems.push(problem);
    checkWiring(blueprint.graph, outsideOf(app, app.context), problems);
    if (problems.length > 0) attempt.refuse(new WiringError("start the app", problems));
  },
);
