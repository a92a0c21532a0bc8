// What `App.run` and `App.attach` have in common: an app whose boot, failures and close are logged.

import { type AnyExit, manage, type ManagedApp } from "../app/internal.ts";
import { OPTION_RULES } from "../bean/settings.ts";
import { describeCause, describeMillis, onceEach } from "../errors/describe.ts";
import { type CloseError, describeBean, describeFailure, subjectOf } from "../errors/errors.ts";
import { listOf } from "../errors/validate.ts";
import type { AttachOptions } from "../types/app.ts";
import { aLogger, type Log } from "./log.ts";
import { describePending } from "./pending.ts";
import { aSignal, DEFAULT_SIGNALS, listenForSignals, type Signal } from "./signals.ts";

export const SESSION_RULES = { ...OPTION_RULES, signals: listOf(aSignal), logger: aLogger };

export class Session {
  readonly managed: ManagedApp;
  readonly #signals: readonly Signal[];
  /** The failures that have been logged, so that one which arrives by two routes is logged only once. */
  readonly #logged = new Set<unknown>();
  #why: string | undefined;
  #closing: Promise<number> | undefined;
  #bootError: Error | undefined;

  constructor(beans: unknown, options: AttachOptions, readonly log: Log, hasUnfinishedWork?: () => boolean) {
    const { logger: _, signals = DEFAULT_SIGNALS, ...appOptions } = options;
    this.#signals = signals;
    this.managed = manage(beans, appOptions, {
      failure(failure, retryIn, label) {
        if (retryIn === undefined) {
          return log.error(subjectOf(failure) + (label ? ` (${label})` : ""), failure.cause);
        }
        log.error(
          `${describeFailure(failure).replace(/\s*\n\s*/g, " ")}; trying again in ${describeMillis(retryIn)}`,
        );
      },
      recovery: (subject) => log.info(`${describeBean(subject)} passes its check again`),
      warning: onceEach(log.warn),
      hasUnfinishedWork,
    });
  }

  get isClosing(): boolean {
    return this.managed.app.state === "closing" || this.managed.app.state === "closed";
  }

  get hasFailed(): boolean {
    return this.#logged.size > 0;
  }

  /** Resolves with the boot's error, if it has one. */
  boot(): Promise<Error | undefined> {
    this.#closing = this.managed.closing.then((exit) => {
      this.log.info(`closing: ${this.#why ?? this.#reasonToClose(exit)}`);
      return performance.now();
    });
    return this.managed.boot().then(
      (time) => void this.log.info(`ready in ${describeMillis(time)}`),
      (error: Error) => this.#bootError = error,
    );
  }

  /** After the boot: waits until the app has closed, whoever closes it, and logs the result. */
  async end(): Promise<void> {
    const { managed } = this;
    const since = await this.#closing!;
    const closeError = await managed.app.close().catch((error: CloseError) => error);
    if (this.#bootError && !managed.wasCancelledByClose(this.#bootError)) {
      this.fail("failed", this.#bootError);
    } else if (closeError) this.fail("failed", closeError);
    const { cause } = managed.request();
    const inCloseError = closeError && closeError.errors.some((failure) => failure.cause === cause);
    if (cause !== undefined && !inCloseError) this.fail("shut down because of", cause);
    this.log.info(`closed in ${describeMillis(performance.now() - since)}`);
  }

  fail(message: string, cause: unknown): void {
    if (!this.#logged.has(cause)) this.log.fatal(message, cause ?? String(cause));
    this.#logged.add(cause);
  }

  close(why: string, cause?: unknown): void {
    if (!this.isClosing) this.#why = why;
    this.managed.app.shutdown({ cause });
  }

  /** The first signal closes the app, and a second ends the process. Returns a function that stops listening. */
  listen(onSignal: (signal: Signal) => void): () => void {
    return listenForSignals(this.#signals, (signal) => {
      onSignal(signal);
      this.close(signal);
    }, (signal) => {
      const pending = describePending(this.managed.pending()) || "the rest of the close";
      this.log.fatal(`second ${signal}: exiting now, without ${pending}`);
    });
  }

  #reasonToClose(exit: AnyExit): string {
    const { cause } = this.managed.request();
    if (cause !== undefined) return describeCause(cause);
    return exit._tag === "Failure" ? "the boot failed" : "shutdown was requested";
  }
}
