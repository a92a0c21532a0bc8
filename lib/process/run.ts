import * as Effect from "effect/Effect";
import { abortError, manage, type ManagedApp, type Outcome } from "../app/internal.ts";
import { OPTION_RULES } from "../bean/settings.ts";
import { describeCause, describeMillis, onceEach, quote } from "../errors/describe.ts";
import { ClosedError, type CloseError, describeFailure, subjectOf } from "../errors/errors.ts";
import { isAbort } from "../errors/failures.ts";
import { aBoolean, aFunction, checkFields, isRecord, listOf, refuse, rule } from "../errors/validate.ts";
import type { RunOptions } from "../types/app.ts";
import { FLUSH_PATIENCE, flushOutput } from "./flush.ts";
import { type Log, logTo } from "./log.ts";
import { describePending, watchSlowSteps } from "./pending.ts";
import { aSignal, DEFAULT_SIGNALS, listenForSignals, statusOf } from "./signals.ts";

const RULES = {
  ...OPTION_RULES,
  main: aFunction,
  mustFinish: aBoolean,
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
    if (options.mustFinish && !options.main) {
      refuse("run the app", `"mustFinish" is about "main", and there is none`);
    }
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

/** One app, from its boot to the status that the process should end with. */
class Run {
  readonly #managed: ManagedApp;
  readonly #undo: (() => void)[] = [];
  /** The failures so far. One that arrives by two routes is told once. */
  readonly #told = new Set<unknown>();
  #why: string | undefined;
  #mainReturned = false;
  /** The status for a signal that came before then. */
  #interrupted: number | undefined;

  constructor(beans: unknown, readonly options: RunOptions<unknown>, readonly log: Log) {
    const { main: _main, mustFinish: _mustFinish, logger: _logger, signals: _signals, ...appOptions } =
      options;
    this.#managed = manage(beans, appOptions, {
      failure(failure, retryIn) {
        if (retryIn === undefined) return log.error(subjectOf(failure), failure.cause);
        log.error(
          `${describeFailure(failure).replace(/\s*\n\s*/g, " ")}; trying again in ${describeMillis(retryIn)}`,
        );
      },
      recovery: (bean) => log.info(`${quote(bean)} passes its check again`),
      warning: onceEach(log.warn),
    });
  }

  async toEnd(): Promise<number> {
    const { log, options: { main } } = this;
    const managed = this.#managed;
    this.#listen();
    const closing = managed.closing.then((exit) => {
      log.info(`closing: ${this.#why ?? this.#reasonToClose(exit)}`);
      return performance.now();
    });
    const bootError = await managed.boot().then((time) => {
      log.info(`ready in ${describeMillis(time)}`);
      if (main && !this.#isClosing) this.#runMain(main);
    }, (error: Error) => error);
    const since = await closing;
    const closeError = await managed.app.close().catch((error: CloseError) => error);

    if (bootError && !managed.wasCutShort(bootError)) this.#fail("failed", bootError);
    else if (closeError) this.#fail("failed", closeError);
    const { cause, exitCode } = managed.request();
    const inCloseError = closeError && closeError.errors.some((failure) => failure.cause === cause);
    if (cause !== undefined && !inCloseError) this.#fail("shut down because of", cause);
    log.info(`closed in ${describeMillis(performance.now() - since)}`);
    for (const undo of this.#undo) undo();
    return this.#status(exitCode);
  }

  #status(requested: number | undefined): number {
    const { mustFinish } = this.options;
    if (mustFinish && this.#interrupted) return this.#interrupted;
    if (this.#told.size > 0) return requested || 1;
    // Deno keeps a code of its own, beside that of Node's API.
    const set = Number(process.exitCode ?? 0) ||
      (globalThis as { Deno?: { exitCode: number } }).Deno?.exitCode;
    return requested ?? (set || (mustFinish && !this.#mainReturned ? 1 : 0));
  }

  get #isClosing(): boolean {
    return this.#managed.app.state === "closing" || this.#managed.app.state === "closed";
  }

  #reasonToClose(exit: Outcome): string {
    const { cause } = this.#managed.request();
    if (cause !== undefined) return describeCause(cause);
    return exit._tag === "Failure" ? "the boot failed" : "shutdown was requested";
  }

  #fail(message: string, cause: unknown): void {
    if (!this.#told.has(cause)) this.log.error(message, cause ?? String(cause));
    this.#told.add(cause);
  }

  #close(why: string, cause?: unknown): void {
    if (!this.#isClosing) this.#why = why;
    this.#managed.app.shutdown({ cause });
  }

  #listen(): void {
    const signals = this.options.signals ?? DEFAULT_SIGNALS;
    this.#undo.push(listenForSignals(signals, (signal) => {
      if (!this.#mainReturned) this.#interrupted = statusOf(signal);
      this.#close(signal);
    }, (signal) => {
      const pending = describePending(this.#managed.pending()) || "the rest of the close";
      this.log.error(`second ${signal}: exiting now, without ${pending}`);
    }));
    const onUncaught = (error: unknown): void => {
      this.#fail("uncaught error", error);
      this.#close("an error went uncaught", error);
    };
    for (const event of ["uncaughtException", "unhandledRejection"]) {
      process.on(event, onUncaught);
      this.#undo.push(() => process.off(event, onUncaught));
    }
    this.#undo.push(watchSlowSteps(this.#managed, this.log));
  }

  #runMain(main: NonNullable<RunOptions<unknown>["main"]>): void {
    const { app, closing, listenerMillis, run } = this.#managed;
    const controller = new AbortController();
    const { signal } = controller;
    let over = false;
    closing.then(() => over || controller.abort(abortError("the app is closing")));
    // The wait is kept well inside a listener's deadline, so a main that ignores its signal fails nothing.
    const leave = Effect.map(
      Effect.sleep(Math.min(MAIN_GRACE, listenerMillis / 2)),
      () => this.log.warn("main has not heeded its signal, and is left behind"),
    );
    app.on("closing", () => Effect.raceFirst(Effect.promise(() => finished), leave));
    const finished: Promise<void> = run("main", () => main(app, signal), signal).then(([failure]) => {
      over = true;
      this.#mainReturned = failure === undefined;
      if (failure === undefined) return this.#close("main returned");
      const { cause } = failure;
      if (this.#isClosing && (isAbort(cause, signal.reason) || cause instanceof ClosedError)) return;
      this.#fail("main failed", cause);
      this.#close("main failed", cause);
    });
  }
}
