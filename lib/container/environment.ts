import * as Clock from "effect/Clock";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Tracer from "effect/Tracer";
import type { Settings } from "../bean/settings.ts";
import { onceEach } from "../errors/describe.ts";
import type { Failure } from "../errors/errors.ts";
import { isThenable } from "../kernel/async.ts";
import type { AnyExit, Timekeeper } from "../kernel/call.ts";
import { timersOn } from "../kernel/clock.ts";
import type { Timers } from "../kernel/timers.ts";
import type { StepEvent } from "../types/app.ts";
import type { History, Warning } from "./history.ts";

/** Receives the failures and warnings that no caller gets. A child app always uses its parent's monitor. */
export interface Monitor {
  /** `retryIn` is the milliseconds until the bean is tried again, if it will be. `label` names a request. */
  failure?(failure: Failure, retryIn?: number, label?: string): void;
  /** Called when a bean passes its check after having failed it. */
  recovery?(subject: Pick<Failure, "bean" | "key">): void;
  warning?(warning: Warning): void;
  /** Whether a close that has begun has cut the program's work short. The beans then see an interruption. */
  hasUnfinishedWork?(): boolean;
}

/** One printer for each monitor, so that an app and its children print a warning only once. */
const printers = new WeakMap<Monitor, (warning: Warning) => void>();

function printWarning(monitor: Monitor, warning: Warning): void {
  if (!printers.has(monitor)) printers.set(monitor, onceEach());
  printers.get(monitor)!(warning);
}

const hasTracer = (context: Context.Context<never>): boolean =>
  Context.getOrUndefined(context, Tracer.Tracer) !== undefined;

/** An app's settings, Effect services, clock and observers. */
export class EnvironmentRecord implements Timekeeper {
  /** The record of each bean that the app builds. */
  readonly histories: History[] = [];
  readonly warnings = new Map<string, Warning>();
  clock: Clock.Clock;
  readonly timers: Timers;
  expiry: string | undefined;
  bootTime: number | undefined;
  traced: boolean;
  /** The span of the transition in progress. */
  span: Tracer.Span | undefined;
  readonly #wasGivenTracer: boolean;
  readonly #bornAt: number;

  constructor(public settings: Settings, public context: Context.Context<never>, readonly monitor: Monitor) {
    this.clock = Context.get(context, Clock.Clock);
    this.timers = timersOn(this.clock);
    this.traced = this.#wasGivenTracer = hasTracer(context);
    this.#bornAt = this.timers.now();
  }

  /** Milliseconds since the app was made. */
  now(): number {
    return this.timers.now() - this.#bornAt;
  }

  sleep(millis: number): Effect.Effect<void> {
    return Effect.callback((resume) => Effect.sync(this.timers.after(millis, () => resume(Effect.void))));
  }

  addServices(services: Context.Context<never>): void {
    this.context = Context.merge(this.context, services);
    this.traced = hasTracer(this.context);
  }

  /** Switches to the clock of another app. Waits that are in progress keep their remaining time. */
  useClockOf(other: Environment): void {
    this.clock = other.clock;
    this.timers.useClockOf(other.timers);
  }

  useDeadlinesOf(other: Environment, stopTimeout: Settings["stopTimeout"]): void {
    this.settings = { ...this.settings, stopTimeout, releaseTimeout: other.settings.releaseTimeout };
    this.expiry = other.expiry;
  }

  noteBooted(): void {
    this.bootTime = this.now();
  }

  expire(): void {
    this.expiry ??= `closeTimeout (${this.settings.closeTimeout} ms)`;
  }

  emit(event: StepEvent): void {
    try {
      const result = this.settings.onEvent?.(event);
      if (isThenable(result)) result.then(undefined, () => {});
    } catch {
      // A faulty `onEvent` must not break the lifecycle.
    }
  }

  /** Reports failures that no caller is waiting for. */
  report(failures: readonly Failure[], retryIn?: number, label?: string): void {
    for (const failure of failures) {
      this.monitor.failure?.(failure, retryIn, label);
      this.emit({ type: "error", ...failure });
    }
  }

  warn(bean: string, message: string): void {
    const id = `${bean}\n${message}`;
    if (this.warnings.has(id)) return;
    this.warnings.set(id, { bean, message });
    if (this.monitor.warning) this.monitor.warning({ bean, message });
    else if (!this.settings.onEvent) printWarning(this.monitor, { bean, message });
  }

  openSpan(name: string, options: Tracer.SpanOptionsNoTrace): Tracer.Span {
    return Effect.runSyncWith(this.context)(Effect.makeSpan(name, options));
  }

  /** Opens the span of a transition, if there is a tracer and none is open. */
  beginSpan(name: string, parent: Environment | undefined): void {
    if (this.traced) this.span ??= this.openSpan(`beanpole.${name}`, { parent: parent?.span });
  }

  endSpan(exit: AnyExit): void {
    this.span?.end(this.clock.currentTimeNanosUnsafe(), exit);
    this.span = undefined;
  }

  /** Stops using a tracer that came from a plain layer, because that layer is about to be released. */
  endAddedTracer(exit: AnyExit): void {
    if (this.#wasGivenTracer) return;
    this.endSpan(exit);
    this.traced = false;
  }

  forget(): void {
    this.traced = false;
    this.context = Context.empty();
    this.settings = { ...this.settings, processors: [], phaseOf: undefined };
  }
}

export type Environment = Readonly<EnvironmentRecord>;
