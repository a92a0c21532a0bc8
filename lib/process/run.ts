import * as Effect from "effect/Effect";
import { abortError } from "../app/internal.ts";
import { ClosedError } from "../errors/errors.ts";
import { isAbort } from "../errors/failures.ts";
import { aBoolean, aFunction, checkFields, refuse } from "../errors/validate.ts";
import type { RunOptions } from "../types/app.ts";
import { onDisconnect } from "./cluster.ts";
import { exit, ownStatus } from "./exit.ts";
import { type Log, logTo } from "./log.ts";
import { watchSlowSteps } from "./pending.ts";
import { Session, SESSION_RULES } from "./session.ts";
import { statusOf } from "./signals.ts";

const RUN = "run the app";
const MAIN_GRACE = 2000;

type Main = NonNullable<RunOptions<unknown>["main"]>;

export async function run(beans: unknown, options: RunOptions<unknown> = {}): Promise<never> {
  let log = logTo(undefined);
  let status: number;
  try {
    checkFields(RUN, options, { ...SESSION_RULES, main: aFunction, mustFinish: aBoolean });
    if (options.mustFinish && !options.main) refuse(RUN, `"mustFinish" is about "main", and there is none`);
    log = logTo(options.logger);
    status = await new Run(beans, options, log).toEnd();
  } catch (error) {
    log.fatal("failed", error);
    status = 1;
  }
  return exit(status, log);
}

/** One app that owns the process, from its boot to the status that the process should end with. */
class Run {
  readonly session: Session;
  readonly main: Main | undefined;
  readonly mustFinish: boolean;
  /** Whether `main` returned before the close began. */
  #mainReturned = false;
  /** The exit status for a signal that came before `main` returned. */
  #interrupted: number | undefined;

  constructor(beans: unknown, { main, mustFinish = false, ...others }: RunOptions<unknown>, log: Log) {
    this.session = new Session(beans, others, log, () => mustFinish && !this.#mainReturned);
    this.main = main;
    this.mustFinish = mustFinish;
  }

  async toEnd(): Promise<number> {
    const { session, main } = this;
    const undo = this.#listen();
    await session.boot();
    if (main && !session.isClosing) this.#runMain(main);
    await session.end();
    for (const each of undo) each();

    const { exitCode } = session.managed.request();
    if (this.mustFinish && this.#interrupted) return this.#interrupted;
    if (session.hasFailed) return exitCode || 1;
    return exitCode ?? (ownStatus() || (this.mustFinish && !this.#mainReturned ? 1 : 0));
  }

  #listen(): (() => void)[] {
    const { session } = this;
    const on = (event: string, listener: (error: unknown) => void): () => void => {
      process.on(event, listener);
      return () => process.off(event, listener);
    };
    const onUncaught = (error: unknown): void => {
      session.fail("uncaught error", error);
      session.close("an error went uncaught", error);
    };
    return [
      session.listen((signal) => this.#interrupted = this.#mainReturned ? undefined : statusOf(signal)),
      on("uncaughtException", onUncaught),
      on("unhandledRejection", onUncaught),
      onDisconnect(() => session.close("the worker was disconnected")),
      watchSlowSteps(session.managed, session.log),
    ];
  }

  #runMain(main: Main): void {
    const { session, session: { managed: { app, closing, listenerMillis, run } } } = this;
    const controller = new AbortController();
    const { signal } = controller;
    let over = false;
    closing.then(() => over || controller.abort(abortError("the app is closing")));
    // This wait is well within the listener's deadline, so a `main` that ignores its signal does not fail the close.
    const leave = Effect.map(
      Effect.sleep(Math.min(MAIN_GRACE, listenerMillis / 2)),
      () => session.log.warn("main has not responded to its signal, and is left behind"),
    );
    app.on("closing", () => Effect.raceFirst(Effect.promise(() => finished), leave));
    const finished: Promise<void> = run("main", () => main(app, signal), signal).then(([failure]) => {
      over = true;
      this.#mainReturned = failure === undefined && !session.isClosing;
      if (failure === undefined) return session.close("main returned");
      const { cause } = failure;
      if (session.isClosing && (isAbort(cause, signal.reason) || cause instanceof ClosedError)) return;
      session.fail("main failed", cause);
      session.close("main failed", cause);
    });
  }
}
