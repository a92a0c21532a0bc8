import * as Effect from "effect/Effect";
import type { App, AppOptions, StepEvent } from "../../1_definitions/app_types.ts";
import { describeCause } from "../../1_definitions/describe.ts";
import type * as Fx from "../../1_definitions/effect_types.ts";
import { ClosedError, StartError, subjectOf } from "../../1_definitions/errors.ts";
import { aFunction, checkFields, isRecord, listOf, rule } from "../../1_definitions/fields.ts";
import { OPTION_RULES } from "../../1_definitions/settings.ts";
import { Actor } from "../../3_engine/instance.ts";
import { Call } from "../../3_engine/call.ts";
import { shutdown } from "../../3_engine/close.ts";
import type { AppContainer } from "../../3_engine/container.ts";
import { abortError, echoes, failuresOf } from "../../3_engine/failures.ts";
import { spawn } from "../../3_engine/fibers.ts";
import { listenerBudget } from "../../3_engine/listeners.ts";
import { servicesOf } from "../../3_engine/slots.ts";
import { exitOf, outcomeOf } from "../../4_app/border.ts";
import { prepare, START } from "../../4_app/handle.ts";
import { describeWarning, millis } from "../../4_app/report.ts";
import { FLUSH_PATIENCE, flushOutput } from "./flush.ts";
import { type Log, logTo } from "./log.ts";
import { describePending, watchSlowSteps } from "./pending.ts";
import { aSignal, DEFAULT_SIGNALS, listenForSignals } from "./signals.ts";

/** The options of `App.run`. */
export interface RunOptions<Keys> extends AppOptions {
  /**
   * Runs once the app has booted, and may return a promise or an Effect. The app closes when it ends. If a close
   * comes first, `signal` aborts and `main` has a moment to return before any bean is stopped.
   */
  readonly main?: (app: App<Keys>, signal: AbortSignal) => unknown;
  /** Where progress goes: standard error by default, an Effect logger, or with `false` nowhere, failures apart. */
  readonly logger?: Fx.Logger | false;
  /** The signals that close the app. `["SIGINT", "SIGTERM"]` by default. */
  readonly signals?: readonly ("SIGINT" | "SIGTERM" | "SIGHUP" | "SIGQUIT" | "SIGUSR2" | "SIGBREAK")[];
}

const RULES = {
  ...OPTION_RULES,
  main: aFunction,
  signals: listOf(aSignal),
  logger: rule(
    "an Effect logger or false",
    (value) => value === false || (isRecord(value) && typeof value.log === "function"),
  ),
};
const MAIN_GRACE = 2000;

export async function run(beans: unknown, options: RunOptions<unknown> = {}): Promise<never> {
  let log = logTo(undefined);
  let status: number;
  try {
    checkFields("run the app", options, RULES);
    log = logTo(options.logger);
    status = await new Run(beans, options, log).toEnd();
  } catch (error) {
    log.error("failed", error);
    status = 1;
  }
  if (!await flushOutput()) {
    log.error(
      `cannot deliver all the output: its reader has gone, or is not done after ${FLUSH_PATIENCE / 1000} s`,
    );
    status ||= 1;
  }
  return process.exit(status);
}

function reasonToClose({ request: { cause }, exit }: AppContainer): string {
  if (cause !== undefined) return describeCause(cause);
  return exit?._tag === "Failure" ? "the boot failed" : "shutdown was requested";
}

/** One app, from its boot to the status that the process should end with. */
class Run {
  readonly #app: AppContainer;
  readonly #launch: ReturnType<typeof prepare>["launch"];
  readonly #undo: (() => void)[] = [];
  /** The failures so far. One that arrives by two routes is told once. */
  readonly #told = new Set<unknown>();
  #why: string | undefined;

  constructor(beans: unknown, readonly options: RunOptions<unknown>, readonly log: Log) {
    const { main: _main, logger: _logger, signals: _signals, ...rest } = options;
    const warned = new Set<string>();
    const onEvent = (event: StepEvent): unknown => {
      if (event.type === "error") log.error(subjectOf(event), event.cause);
      return options.onEvent?.(event);
    };
    ({ app: this.#app, launch: this.#launch } = prepare(beans, { ...rest, onEvent }));
    this.#app.onWarning = (warning) => {
      const line = describeWarning(warning);
      if (!warned.has(line)) log.warn(line);
      warned.add(line);
    };
  }

  async toEnd(): Promise<number> {
    const app = this.#app;
    const { log } = this;
    this.#listen();
    let since = 0;
    const closing = exitOf(spawn(Effect.map(app.until(() => app.teardown !== undefined), () => {
      since = app.age();
      log.info(`closing: ${this.#why ?? reasonToClose(app)}`);
    })));

    const bootError = await outcomeOf(this.#launch(), START).then(
      () => undefined,
      (error) => error as Error,
    );
    if (bootError === undefined) {
      log.info(`ready in ${millis(app.bootTime!)}`);
      if (this.options.main && !app.teardown) this.#runMain(this.options.main, closing);
    }
    await closing;
    const closeError = await app.handle.close().then(() => undefined, (error) => error as Error);

    // A boot that was cut short by a request to close has not failed for that alone.
    const cutShort = bootError instanceof StartError &&
      bootError.cause === app.bootCutBy;
    if (bootError && !cutShort) this.#fail("failed", bootError);
    else if (closeError) this.#fail("failed", closeError);
    const { cause, exitCode } = app.request;
    const inCloseError = app.failures.some((failure) => failure.cause === cause);
    if (cause !== undefined && !inCloseError) this.#fail("shut down because of", cause);
    log.info(`closed in ${millis(app.age() - since)}`);
    for (const undo of this.#undo) undo();
    return exitCode || (this.#told.size > 0 ? 1 : exitCode ?? Number(process.exitCode ?? 0));
  }

  #fail(message: string, cause: unknown): void {
    if (!this.#told.has(cause)) this.log.error(message, cause ?? String(cause));
    this.#told.add(cause);
  }

  #close(why: string, cause?: unknown): void {
    if (!this.#app.teardown) this.#why = why;
    shutdown(this.#app, { cause });
  }

  #listen(): void {
    const on = (event: string, listener: (value: unknown) => void): void => {
      process.on(event, listener);
      this.#undo.push(() => process.off(event, listener));
    };
    const signals = this.options.signals ?? DEFAULT_SIGNALS;
    this.#undo.push(listenForSignals(signals, (signal) => this.#close(signal), (signal) => {
      const pending = describePending(this.#app.pendingCalls()) || "the rest of the close";
      this.log.error(`second ${signal}: exiting now, without ${pending}`);
    }));
    for (const event of ["uncaughtException", "unhandledRejection"]) {
      on(event, (error) => {
        this.#fail("uncaught error", error);
        this.#close("an error went uncaught", error);
      });
    }
    this.#undo.push(watchSlowSteps(this.#app, this.log));
  }

  #runMain(main: NonNullable<RunOptions<unknown>["main"]>, closing: Promise<unknown>): void {
    const app = this.#app;
    const actor = Object.assign(new Actor("main", app), { services: () => servicesOf(app) });
    const call = new Call(actor, "fork", undefined);
    const { signal } = call;
    const finished = Effect.asVoid(actor.until(() => over));
    let over = false;
    closing.then(() => over || call.abort(abortError("the app is closing")));
    // The wait is kept well inside a listener's deadline, so a main that ignores its signal fails nothing.
    const { settings } = app;
    const grace = Math.min(MAIN_GRACE, listenerBudget(settings).millis / 2, settings.closeTimeout / 2);
    const leave = Effect.map(
      Effect.sleep(grace),
      () => this.log.warn("main has not heeded its signal, and is left behind"),
    );
    app.handle.on("closing", () => Effect.raceFirst(finished, leave));

    call.run(() => main(app.handle, signal), (outcome) => {
      over = true;
      actor.changed();
      if (outcome._tag === "Success") return this.#close("main returned");
      const [{ cause }] = failuresOf("main", "fork", outcome.cause);
      if (app.teardown && (echoes(cause, signal.reason) || cause instanceof ClosedError)) return;
      this.#fail("main failed", cause);
      this.#close("main failed", cause);
    });
  }
}
