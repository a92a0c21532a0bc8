// What one instance goes through. Each way down is idempotent: a second caller waits for the first.

import * as Exit from "effect/Exit";
import type { Holdings } from "../1_definitions/holdings.ts";
import type { Hook } from "../1_definitions/definition.ts";
import type { Failure } from "../1_definitions/errors.ts";
import { stopTimeoutOf } from "../1_definitions/settings.ts";
import type { Attempt } from "./attempt.ts";
import { Budget } from "./budget.ts";
import { Call, chore, type Outcome } from "./call.ts";
import { after, type Done, repeat } from "./fibers.ts";
import { Group } from "./group.ts";
import { Ctx } from "./hook_context.ts";
import type { Instance } from "./instance.ts";
import { noteState, observed } from "./observe.ts";
import { checkFreed, holdingsOf, takeOwnership } from "./ownership.ts";
import { processed, runParts } from "./processing.ts";

const invoke = (hook: Hook, instance: Instance, group: Group, call: Call): unknown =>
  hook(instance.raw, instance.deps!, new Ctx(instance, group, call));

/** Acquires and initialises, and for a demand also starts. The instance is ready unless `attempt` is cancelled. */
export function construct(instance: Instance, attempt: Attempt, done: Done): void {
  if (instance.progress !== "waiting") return instance.when(() => instance.progress === "over", done);
  instance.progress = "begun";
  acquire(instance, attempt, () => {
    instance.progress = "over";
    instance.changed();
    done();
  });
}

function acquire(instance: Instance, attempt: Attempt, done: Done): void {
  if (attempt.cancelled) return done();
  const { definition, needs } = instance;
  const deps: Record<string, unknown> = instance.deps = {};
  for (let index = 0; index < definition.aliases.length; index++) {
    deps[definition.aliases[index]] = needs[index].value;
  }
  const life = instance.life = new Group(instance, "release");
  noteState(instance, "building");
  if (definition.kind === "value") {
    accept(instance, definition.value, false);
    return initialise(instance, attempt, done);
  }
  const holdings = holdingsOf(instance);
  const call: Call = new Call(
    instance,
    "acquire",
    attempt,
    life,
    (late) => accept(instance, late, !call.ranEffect, holdings),
  );
  call.run(
    () => definition.acquire!(deps, new Ctx(instance, life, call)),
    observed(instance, "acquire", (outcome) => {
      if (outcome._tag === "Failure") return done(attempt.stumble(instance, "acquire", outcome.cause));
      accept(instance, outcome.value, !call.ranEffect, holdings);
      initialise(instance, attempt, done);
    }),
  );
}

/** Takes the acquired value and registers its release, between the cleanups of `acquire` and those of `init`. */
function accept(instance: Instance, value: unknown, mayInfer: boolean, holdings?: Holdings): void {
  const { release } = instance.definition;
  const life = instance.life!;
  instance.raw = instance.value = value;
  if (release) life.add((_, call) => invoke(release, instance, life, call));

  takeOwnership(instance, value, mayInfer, holdings);
}

function initialise(instance: Instance, attempt: Attempt, done: Done): void {
  if (attempt.cancelled) return done();
  const { definition: { init, kind }, container: { app: { settings } } } = instance;
  const life = instance.life!;
  const own = init && ((call: Call): unknown => invoke(init, instance, life, call));
  const parts = settings.processors.length > 0 && kind !== "part"
    ? processed(instance, settings.processors, own)
    : undefined;
  if (parts === undefined && own === undefined) return expose(instance, attempt, done);

  const end = observed(instance, "init", (outcome) => {
    if (outcome._tag === "Success") expose(instance, attempt, done);
    else done(attempt.stumble(instance, "init", outcome.cause));
  });
  if (parts) runParts(instance, attempt, parts, end);
  else new Call(instance, "init", attempt, life).run(own!, end);
}

function expose(instance: Instance, attempt: Attempt, done: Done): void {
  if (attempt.kind === "demand" && instance.shouldRun && instance.container.exit === undefined) {
    start(instance, attempt, () => done(markReady(instance, attempt)));
  } else done(markReady(instance, attempt));
}

function markReady(instance: Instance, attempt: Attempt): void {
  if (attempt.cancelled) return;
  checkFreed(instance);
  instance.state = "ready";
  instance.exposed = true;
  if (instance.container === instance.container.app) instance.container.app.services = undefined;
  if (instance.motion === "stopped") noteState(instance, "ready");
  instance.changed();
}

const isStill = ({ motion }: Instance): boolean => motion === "stopped" || motion === "running";

function move(instance: Instance, motion: Instance["motion"]): void {
  instance.motion = motion;
  instance.changed();
}

export function start(instance: Instance, attempt: Attempt, done: Done): void {
  if (attempt.cancelled) return done();
  if (!isStill(instance)) {
    const wait = chore(
      instance.container,
      instance.name,
      "start",
      attempt,
      () => instance.until(() => isStill(instance)),
    );
    return after(wait, () => start(instance, attempt, done));
  }
  const gone = instance.state === "releasing" || instance.state === "released";
  if (gone || instance.run || !instance.shouldRun) return done();

  const { start: onStart, stop: onStop } = instance.definition;
  const group = instance.run = new Group(instance, "stop");
  const started = (): void => onStop && group.add((_, call) => invoke(onStop, instance, group, call));
  const call = new Call(instance, "start", attempt, group, started);
  const end = (outcome: Outcome): void => {
    move(instance, outcome._tag === "Success" ? "running" : "stopped");
    if (outcome._tag === "Failure") return done(attempt.stumble(instance, "start", outcome.cause));
    started();
    noteState(instance, "running");
    done();
  };
  move(instance, "starting");
  if (onStart) call.run(() => invoke(onStart, instance, group, call), observed(instance, "start", end));
  else end(Exit.void);
}

function unwind(
  instance: Instance,
  group: Group,
  exit: Outcome,
  budget: Budget,
  failures: Failure[],
  done: () => void,
): void {
  if (!group.isEmpty) return group.unwind(exit, budget, failures, observed(instance, group.step, done));
  group.end(exit);
  done();
}

export function stop(
  instance: Instance,
  exit: Outcome,
  budget: Budget,
  failures: Failure[],
  done: Done,
): void {
  if (!isStill(instance)) {
    return instance.when(() => isStill(instance), () => stop(instance, exit, budget, failures, done));
  }
  if (instance.run === undefined) return done();
  move(instance, "stopping");
  unwind(instance, instance.run, exit, budget, failures, () => {
    instance.run = undefined;
    noteState(instance, "stopped");
    move(instance, "stopped");
    done();
  });
}

export function release(instance: Instance, exit: Outcome, failures: Failure[], done: Done): void {
  if (instance.state === "releasing" || instance.state === "released") {
    return instance.when(() => instance.state === "released", done);
  }
  const { container: { app: { settings } }, life, guests } = instance;
  // Phases have already stopped all but a bean that started inside a build which then failed.
  if (instance.run) {
    const budget = new Budget(stopTimeoutOf(settings, instance.phase), "stopTimeout");
    return stop(instance, exit, budget, failures, () => release(instance, exit, failures, done));
  }
  instance.state = "releasing";
  if (life === undefined) return done(markReleased(instance));
  unwind(instance, life, exit, new Budget(settings.releaseTimeout, "releaseTimeout"), failures, () => {
    if (guests === undefined) return done(markReleased(instance));
    // A layer that was given up on has not got round to its guests.
    let left = guests.length;
    repeat(
      (next) => left > 0 && (release(guests[--left], exit, failures, next), true),
      () => done(markReleased(instance)),
    );
  });
}

function markReleased(instance: Instance): void {
  const { container, container: { app } } = instance;
  instance.state = "released";
  container.instances.delete(instance);
  if (container.live.get(instance.slot) === instance) container.live.delete(instance.slot);
  if (instance.claim !== undefined) app.owned.delete(instance.claim);
  if (container === app) app.services = undefined;
  if (instance.life) noteState(instance, "released");
  instance.changed();
}
