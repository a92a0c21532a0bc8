import * as Effect from "effect/Effect";
import type * as Exit from "effect/Exit";
import type * as Tracer from "effect/Tracer";
import type { StepEvent } from "../1_definitions/app_types.ts";
import type { Failure, Step } from "../1_definitions/errors.ts";
import type { Report } from "../1_definitions/report_types.ts";
import type { Outcome } from "./call.ts";
import type { AppContainer } from "./container.ts";
import { failuresOf } from "./failures.ts";
import type { Done } from "./fibers.ts";
import type { Instance } from "./instance.ts";

/** What a report says of one bean. It holds no value and no hook, so it can outlive the app. */
export interface History {
  readonly name: string;
  phase: number;
  needs: readonly string[];
  state: Report["beans"][number]["state"];
  readonly steps: { step: Step; at: number; duration: number; readonly boot: boolean }[];
}

export function emit({ settings: { onEvent } }: AppContainer, event: StepEvent): void {
  if (onEvent === undefined) return;
  try {
    const result = onEvent(event);
    if (result instanceof Promise) result.catch(() => {});
  } catch {
    // An observer cannot break the lifecycle.
  }
}

/** Tells of failures that no call is waiting for. */
export function emitFailures(app: AppContainer, failures: readonly Failure[]): void {
  for (const failure of failures) emit(app, { type: "error", ...failure });
}

export type Warning = Report["warnings"][number];

export function warn(app: AppContainer, bean: string, message: string): void {
  const id = `${bean}\n${message}`;
  if (app.warnings.has(id)) return;
  app.warnings.set(id, { bean, message });
  app.root.onWarning?.({ bean, message });
}

function historyOf({ slot, container }: Instance): History | undefined {
  return slot.home === container ? slot.history : undefined;
}

export function noteState(instance: Instance, state: History["state"]): void {
  const history = historyOf(instance);
  // A failure stays on the record until the bean is tried again.
  if (history && (history.state !== "failed" || state === "building" || state === "running")) {
    history.state = state;
  }
}

function noteStep(history: History, entry: History["steps"][number]): void {
  const index = entry.boot ? -1 : history.steps.findIndex(({ step, boot }) => !boot && step === entry.step);
  if (index >= 0) history.steps.splice(index, 1);
  history.steps.push(entry);
}

function openSpan(app: AppContainer, name: string, options: Tracer.SpanOptionsNoTrace): Tracer.Span {
  return Effect.runSyncWith(app.context)(Effect.makeSpan(name, options));
}

/** Begins a step that reports, events and spans can see, and returns its end. It is free when there are none. */
export function observed(instance: Instance, step: Step, done: Done<Outcome>): Done<Outcome> {
  const { name: bean, container, container: { app } } = instance;
  const history = historyOf(instance);
  const { onEvent } = app.settings;
  if (!history && !onEvent && !app.traced) return done;
  const entry = { step, at: app.age(), duration: NaN, boot: app.bootTime === undefined };
  if (history) noteStep(history, entry);
  if (app.traced) {
    const parent = container === app ? app.span : undefined;
    instance.span = openSpan(app, `${step} ${bean}`, {
      parent,
      attributes: { "beanpole.bean": bean, "beanpole.step": step },
    });
  }
  if (onEvent) emit(app, { type: "begin", bean, step });
  return (outcome) => {
    const duration = entry.duration = app.age() - entry.at;
    const failed = outcome._tag === "Failure";
    if (failed) noteState(instance, "failed");
    instance.span?.end(app.clock.currentTimeNanosUnsafe(), outcome);
    instance.span = undefined;
    if (onEvent) {
      const cause = failed && { cause: failuresOf(bean, step, outcome.cause)[0].cause };
      emit(app, { type: "end", bean, step, duration, failed, ...cause });
    }
    done(outcome);
  };
}

/** Opens the span of a transition, if there is a tracer and none is open. */
export function beginTransition(app: AppContainer, name: string): void {
  if (app.traced) app.span ??= openSpan(app, `beanpole.${name}`, { parent: app.parent?.span });
}

export function endTransition(app: AppContainer, exit: Exit.Exit<unknown, unknown>): void {
  app.span?.end(app.clock.currentTimeNanosUnsafe(), exit);
  app.span = undefined;
}

/** Runs `operation` in its turn, under a span. */
export function transition<A, E>(
  app: AppContainer,
  name: string,
  operation: Effect.Effect<A, E>,
): Effect.Effect<A, E> {
  return app.transitions.take(Effect.suspend(() => {
    beginTransition(app, name);
    return Effect.onExit(operation, (exit) => Effect.sync(() => endTransition(app, exit)));
  }));
}
