// What one instance goes through. Each way down is idempotent: a second caller waits for the first.

import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import type { Hook } from "../1_definitions/definition.ts";
import type { Failure } from "../1_definitions/errors.ts";
import type { Processor } from "../1_definitions/processor.ts";
import { stopTimeoutOf } from "../1_definitions/settings.ts";
import type { Attempt } from "./attempt.ts";
import { Budget } from "./budget.ts";
import { Call, chore, type Outcome } from "./call.ts";
import { inOrder } from "./fibers.ts";
import { Group } from "./group.ts";
import { Ctx, methodOf } from "./hook_context.ts";
import type { Instance } from "./instance.ts";
import { noteState, observed } from "./observe.ts";

const INFERRED = [Symbol.asyncDispose, Symbol.dispose, "close", "shutdown"];

const invoke = (hook: Hook, instance: Instance, group: Group, call: Call): unknown =>
  hook(instance.raw, instance.deps!, new Ctx(instance, group, call));

/** Acquires and initialises, and for a demand also starts. The instance is ready unless `attempt` is cancelled. */
export function construct(instance: Instance, attempt: Attempt): Effect.Effect<void> {
  if (attempt.cancelled) return Effect.void;
  const { definition, needs } = instance;
  const deps: Record<string, unknown> = instance.deps = {};
  for (let index = 0; index < definition.aliases.length; index++) {
    deps[definition.aliases[index]] = needs[index].value;
  }
  const life = instance.life = new Group(instance, "release");
  noteState(instance, "building");
  if (definition.kind === "value") {
    accept(instance, definition.value, false);
    return initialise(instance, attempt);
  }
  const call = new Call(instance, "acquire", attempt, life);
  call.onLate = (value) => accept(instance, value, !call.ranEffect);
  const acquire = call.run(() => definition.acquire!(deps, new Ctx(instance, life, call)));
  return Effect.flatMap(observed(instance, "acquire", acquire), (outcome) => {
    if (outcome._tag === "Failure") {
      return Effect.sync(() => attempt.stumble(instance, "acquire", outcome.cause));
    }
    accept(instance, outcome.value, !call.ranEffect);
    return initialise(instance, attempt);
  });
}

/** Takes the acquired value and registers its release, between the cleanups of `acquire` and those of `init`. */
function accept(instance: Instance, value: unknown, mayInfer: boolean): void {
  const { definition: { release }, container: { app: { owned } } } = instance;
  const life = instance.life!;
  instance.raw = instance.value = value;
  if (release) life.add((_, call) => invoke(release, instance, life, call));

  const dispose = inferredRelease(value);
  if (!dispose || owned.has(value) || instance.needs.some((need) => need.value === value)) return;
  // The first bean to hold a value answers for it, whoever hands it on later.
  if (life.state !== "ended") owned.add(instance.claim = value);
  if (mayInfer && release === undefined) {
    life.add(() => instance.used?.has(value) ? undefined : dispose.call(value));
  }
}

function inferredRelease(value: unknown): (() => unknown) | undefined {
  try {
    return methodOf(value, INFERRED);
  } catch {
    // A strict proxy, such as a validated configuration, throws when asked for what it lacks.
    return undefined;
  }
}

function initialise(instance: Instance, attempt: Attempt): Effect.Effect<void> {
  const { definition: { init, kind }, container: { app: { settings } } } = instance;
  const life = instance.life!;
  if (attempt.cancelled) return Effect.void;
  const run = (hook: (call: Call) => unknown): Effect.Effect<Outcome> =>
    new Call(instance, "init", attempt, life).run(hook);
  const own = init && run((call) => invoke(init, instance, life, call));
  const step = settings.processors.length > 0 && kind !== "part"
    ? processed(instance, settings.processors, own, run)
    : own;
  if (step === undefined) return expose(instance, attempt);
  return Effect.flatMap(
    observed(instance, "init", step),
    (outcome) =>
      outcome._tag === "Success"
        ? expose(instance, attempt)
        : Effect.sync(() => attempt.stumble(instance, "init", outcome.cause)),
  );
}

/** The bean's own `init`, with the processors around it. */
function processed(
  instance: Instance,
  processors: readonly Processor[],
  own: Effect.Effect<Outcome> | undefined,
  run: (hook: () => unknown) => Effect.Effect<Outcome>,
): Effect.Effect<Outcome> | undefined {
  const bean = { name: instance.name };
  let matching: readonly Processor[];
  try {
    matching = processors.filter((processor) => processor.matches?.(instance.raw, bean) ?? true);
  } catch (cause) {
    return Effect.succeed(Exit.die(cause));
  }
  if (matching.length === 0) return own;

  const parts: Effect.Effect<Outcome>[] = [];
  for (const processor of matching) {
    if (processor.beforeInit) parts.push(run(() => processor.beforeInit!(instance.raw, bean)));
  }
  if (own) parts.push(own);
  for (const processor of matching) {
    if (!processor.afterInit) continue;
    parts.push(Effect.map(run(() => processor.afterInit!(instance.value, bean)), (outcome) => {
      if (outcome._tag === "Success" && outcome.value !== undefined) instance.value = outcome.value;
      return outcome;
    }));
  }
  for (const processor of instance.definition.kind === "value" ? [] : matching.toReversed()) {
    if (processor.beforeRelease) instance.life!.add(() => processor.beforeRelease!(instance.raw, bean));
  }
  let result: Outcome = Exit.void;
  return Effect.map(
    inOrder(
      parts,
      (part) => result._tag === "Success" ? Effect.map(part, (outcome) => result = outcome) : undefined,
    ),
    () => result,
  );
}

function expose(instance: Instance, attempt: Attempt): Effect.Effect<void> {
  const ready = (): void => {
    if (attempt.cancelled) return;
    instance.state = "ready";
    instance.exposed = true;
    if (instance.container === instance.container.app) instance.container.app.services = undefined;
    if (instance.motion === "stopped") noteState(instance, "ready");
    instance.changed();
  };
  if (attempt.kind === "demand" && instance.shouldRun && instance.container.teardown === undefined) {
    return Effect.map(start(instance, attempt), ready);
  }
  ready();
  return Effect.void;
}

const isStill = ({ motion }: Instance): boolean => motion === "stopped" || motion === "running";

function move(instance: Instance, motion: Instance["motion"]): void {
  instance.motion = motion;
  instance.changed();
}

export function start(instance: Instance, attempt: Attempt): Effect.Effect<void> {
  if (attempt.cancelled) return Effect.void;
  if (!isStill(instance)) {
    const wait = chore(
      instance.container,
      instance.name,
      "start",
      attempt,
      () => instance.until(() => isStill(instance)),
    );
    return Effect.flatMap(wait, () => start(instance, attempt));
  }
  const gone = instance.state === "releasing" || instance.state === "released";
  if (gone || instance.run || !instance.shouldRun) return Effect.void;

  const { start: onStart, stop: onStop } = instance.definition;
  const group = instance.run = new Group(instance, "stop");
  const call = new Call(instance, "start", attempt, group);
  const started = call.onLate = () => {
    if (onStop) group.add((_, call) => invoke(onStop, instance, group, call));
  };
  move(instance, "starting");
  const step = onStart
    ? observed(instance, "start", call.run(() => invoke(onStart, instance, group, call)))
    : Effect.succeed<Outcome>(Exit.void);
  return Effect.map(step, (outcome) => {
    move(instance, outcome._tag === "Success" ? "running" : "stopped");
    if (outcome._tag === "Failure") return attempt.stumble(instance, "start", outcome.cause);
    started();
    noteState(instance, "running");
  });
}

function unwind(
  instance: Instance,
  group: Group,
  exit: Outcome,
  budget: Budget,
  failures: Failure[],
): Effect.Effect<unknown> {
  if (!group.isEmpty) return observed(instance, group.step, group.unwind(exit, budget, failures));
  group.end(exit);
  return Effect.void;
}

export function stop(
  instance: Instance,
  exit: Outcome,
  budget: Budget,
  failures: Failure[],
): Effect.Effect<void> {
  if (!isStill(instance)) {
    return Effect.flatMap(
      instance.until(() => isStill(instance)),
      () => stop(instance, exit, budget, failures),
    );
  }
  if (instance.run === undefined) return Effect.void;
  move(instance, "stopping");
  return Effect.map(unwind(instance, instance.run, exit, budget, failures), () => {
    instance.run = undefined;
    noteState(instance, "stopped");
    move(instance, "stopped");
  });
}

export function release(instance: Instance, exit: Outcome, failures: Failure[]): Effect.Effect<void> {
  if (instance.state === "releasing" || instance.state === "released") {
    return instance.until(() => instance.state === "released");
  }
  const { container, container: { app }, life, guests } = instance;
  // Phases have already stopped all but a bean that started inside a build which then failed.
  if (instance.run) {
    const budget = new Budget(stopTimeoutOf(app.settings, instance.phase), "stopTimeout");
    return Effect.flatMap(stop(instance, exit, budget, failures), () => release(instance, exit, failures));
  }
  instance.state = "releasing";
  const budget = new Budget(app.settings.releaseTimeout, "releaseTimeout");
  const own = life ? unwind(instance, life, exit, budget, failures) : Effect.void;
  // A layer that was given up on has not got round to its guests.
  const rest = guests && inOrder(guests.toReversed(), (guest) => release(guest, exit, failures));
  return Effect.map(rest ? Effect.andThen(own, rest) : own, () => {
    instance.state = "released";
    container.instances.delete(instance);
    if (container.live.get(instance.slot) === instance) container.live.delete(instance.slot);
    if (instance.claim !== undefined) app.owned.delete(instance.claim);
    if (container === app) app.services = undefined;
    if (life) noteState(instance, "released");
    instance.changed();
  });
}
