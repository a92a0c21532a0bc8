// The engine's internal API. The servers, the process and the test tools use only this file and the public handles.

export { appLayer, toBean, toKeyedBean } from "./layers.ts";
export type { Bean } from "./bean.ts";
export { startBeans } from "./handle.ts";
export { ScopeHandle } from "./scope.ts";
export type { UnitOfWork } from "./unit_of_work.ts";
export type { Monitor } from "../container/environment.ts";
export { innermostScope } from "../container/ambient.ts";
export { beginningTransaction, type ScopeTransaction } from "../features/transaction/transaction.ts";
export { isThenable } from "../kernel/async.ts";
export { abortError, type AnyExit } from "../kernel/call.ts";
export { LinkedSet } from "../kernel/linked_set.ts";
export {
  changeNotice,
  hiddenField,
  IS_BUN,
  IS_DENO,
  IS_WORKERD,
  probe,
  unsupported,
} from "../kernel/runtime.ts";
export { Observable, transition, type Transitions } from "../kernel/state.ts";
import * as Context from "effect/Context";
import { deadlineOf } from "../bean/deadlines.ts";
import type { Definition } from "../bean/definition.ts";
import { DEFAULTS, toSettings } from "../bean/settings.ts";
import { checkRuntime } from "../container/ambient.ts";
import { busyRunners } from "../container/app.ts";
import type { Monitor } from "../container/environment.ts";
import { ageOf, makeRunner } from "../container/runner.ts";
import { outsideOf } from "../container/slot.ts";
import { type Failure, StartError, type Step } from "../errors/errors.ts";
import { failuresOf } from "../errors/failures.ts";
import { draft } from "../graph/blueprint.ts";
import { reaching } from "../graph/order.ts";
import { planOf } from "../graph/plan.ts";
import { buildEdgesOf } from "../graph/wiring.ts";
import { type AnyExit, Call } from "../kernel/call.ts";
import { wasCancelledByClose } from "../lifecycle/close.ts";
import { servicesOf } from "../lifecycle/jobs.ts";
import { StepContext } from "../steps/context.ts";
import type { AppHandle, AppOptions, AppScope, ShutdownRequest } from "../types/app.ts";
import type { HookContext } from "../types/bean.ts";
import type { Plan } from "../types/report.ts";
import { prepare, START } from "./handle.ts";
import { resultOf } from "./results.ts";
import { UnitOfWork } from "./unit_of_work.ts";

/** What a server's bean may do. */
export interface ServerHost {
  /** The name of the server's bean. */
  readonly name: string;
  readonly app: AppHandle<unknown>;
  /** Opens a scope that a close of the app waits for. */
  beginWork(handleFor: (work: UnitOfWork) => AppScope<unknown>): UnitOfWork;
  /** Calls `action` once `releaseTimeout` has passed. Returns a function that cancels the timer. */
  afterGrace(action: () => void): () => void;
  /** Reports a request that failed. */
  report(cause: unknown, label?: string): void;
  /** Gives each distinct warning once. */
  warn(message: string): void;
}

export function serverHost(ctx: HookContext): ServerHost {
  checkRuntime();
  const { name, container: { app } } = StepContext.instanceOf(ctx);
  return {
    name,
    app: app.handle,
    beginWork(handleFor) {
      const work = new UnitOfWork(app, handleFor);
      work.begin();
      return work;
    },
    afterGrace: (action) => app.env.timers.after(app.env.settings.releaseTimeout, action),
    report: (cause, label) => app.env.report([{ bean: name, step: "request", cause }], undefined, label),
    warn: (message) => app.env.warn(name, message),
  };
}

/** Gives a function for a server to call when it refuses a request. It warns once if the app's close has a reason. */
export function refusalNotice(ctx: HookContext): () => void {
  const { name, container: { app } } = StepContext.instanceOf(ctx);
  return () => {
    if (app.root.closeReason) app.env.warn(name, `it answers 503, because ${app.root.closeReason}`);
  };
}

/**
 * A step in progress. The texts are computed on demand, because most steps end before anything is logged about
 * them.
 */
export interface PendingStep {
  /** The same object for as long as the step lasts. */
  readonly id: object;
  readonly bean: string;
  readonly key?: string;
  readonly step: Step;
  readonly age: number;
  /** The label of the scope that the step is in, if it is in one. */
  label(): string | undefined;
  /** Describes the open scopes that the step may be waiting for. */
  waitingFor(): string | undefined;
}

/** The view of an app that the code which runs the process has. It exists before the boot. */
export interface ManagedApp {
  readonly app: AppHandle<unknown>;
  /** Resolves when the app begins to close, with the exit that its beans will see. */
  readonly closing: Promise<AnyExit>;
  /** The milliseconds that a "closing" listener has before it times out. */
  readonly listenerMillis: number;
  request(): ShutdownRequest;
  /** Sets the reason that later calls are refused with, in place of the usual advice. */
  explainClose(reason: string): void;
  /** Boots the app, and resolves with the milliseconds that the boot took. */
  boot(): Promise<number>;
  /** Whether the boot's error only says that a close was asked for. */
  wasCancelledByClose(error: unknown): boolean;
  /** The steps in progress, oldest first. */
  pending(): PendingStep[];
  /** Runs `work`, which may return a promise or an Effect, and resolves with its failures. `signal` interrupts an Effect. */
  run(name: string, work: () => unknown, signal: AbortSignal): Promise<readonly Failure[]>;
}

export function manage(beans: unknown, options: AppOptions, monitor: Monitor): ManagedApp {
  const { app, launch } = prepare(beans, options, { monitor });
  const { settings } = app.env;
  return {
    app: app.handle,
    closing: new Promise((resolve) => app.when(() => app.exit !== undefined, () => resolve(app.exit!))),
    listenerMillis: Math.min(deadlineOf(settings, "listener").millis, settings.closeTimeout),
    request: () => app.request,
    explainClose: (reason) => app.explainClose(reason),
    async boot() {
      await resultOf(launch(), START);
      return app.env.bootTime!;
    },
    wasCancelledByClose: (error) => error instanceof StartError && wasCancelledByClose(app, error.cause),
    pending: () =>
      busyRunners(app).map(({ name, keyText, container, call }): PendingStep => ({
        id: call!,
        bean: name,
        key: keyText,
        step: call!.step,
        age: ageOf(call!),
        label: () => container.kind === "scope" ? container.origin.label : undefined,
        waitingFor: () => call!.caller.waitingFor?.(call!.step),
      })).sort((a, b) => b.age - a.age),
    run: (name, work, signal) =>
      new Promise((resolve) => {
        const call = new Call<Step>(makeRunner(app, name, () => servicesOf(app)), "fork", undefined);
        signal.addEventListener("abort", () => call.abort(signal.reason));
        call.run(work, (exit) =>
          resolve(exit._tag === "Failure" ? failuresOf({ name }, "fork", exit.cause) : []));
      }),
  };
}

/** Checks a list's wiring, and runs nothing. */
export function inspect(action: string, beans: unknown, options: AppOptions): {
  readonly beans: readonly Definition[];
  /** The chosen beans, and every bean that needs one of them, directly or not. */
  reaching(chosen: (bean: Definition) => boolean): ReadonlySet<Definition>;
  plan(): Plan;
} {
  const settings = toSettings(action, options, DEFAULTS);
  const { graph } = draft(action, beans, options, outsideOf(undefined, options.context ?? Context.empty()));
  return {
    beans: [...graph.values()],
    reaching: (chosen) => reaching(graph.values(), buildEdgesOf(graph), chosen),
    plan: () => planOf(graph, settings),
  };
}
