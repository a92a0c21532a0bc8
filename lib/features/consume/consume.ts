// `ctx.consume`: a forked task that calls a handler for each item of an async iterable.

import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import { isObjectKeyword } from "effect/Predicate";
import { disposalOf } from "../../bean/disposal.ts";
import { has } from "../../bean/fields.ts";
import type { Instance, StepCall, StepFinalizers } from "../../container/model.ts";
import { describeValue, quote } from "../../errors/describe.ts";
import { ClosedError, type Step } from "../../errors/errors.ts";
import { failuresOf, isAbort, namesOf } from "../../errors/failures.ts";
import { aFunction, check, checkFields, isLimit, type Rule, rule } from "../../errors/validate.ts";
import { nextTurn } from "../../kernel/async.ts";
import { Call } from "../../kernel/call.ts";
import { Observable } from "../../kernel/state.ts";
import { failTask, fork, isAboutToEnd } from "../../steps/tasks.ts";
import { type Pulled, type Source, sourceOf } from "./source.ts";

type Handler = (item: unknown, signal: AbortSignal) => unknown;

const aSource: Rule = (value) => {
  if (has(value, Symbol.asyncIterator)) return undefined;
  const advice = value instanceof Promise ? ". Await it first" : "";
  return `must be an async iterable, but is ${describeValue(value)}${advice}`;
};

const OPTIONS = { concurrency: rule("an integer above zero, or Infinity", isLimit) };

const ADVICE = `What has not ended is a handler of "consume", or the cleanup of its source`;
const ENDED =
  `Cannot go on consuming: the source has ended. Give the bean "restart" to open the source again, ` +
  `or read a finite source in "main"`;
const LATE = "an item came after its consumer had stopped, and was not handled. " +
  "Make the source end when the bean stops, with ctx.use or in stop";

/** A source that is always ready would starve timers and signals, so the event loop gets a turn this often. */
const TURN = { items: 256, millis: 5 };

const oneTurn = (): Promise<void> => new Promise((resolve) => nextTurn(resolve));

export function consume(
  instance: Instance,
  finalizers: StepFinalizers,
  iterable: AsyncIterable<unknown>,
  handler: Handler,
  options: { readonly concurrency?: number } = {},
): void {
  const action = `consume in ${quote(instance.name)}`;
  check(action, "the source", iterable, aSource);
  check(action, "the handler", handler, aFunction);
  checkFields(action, options, OPTIONS);
  const source = sourceOf(iterable);
  const { concurrency = 1 } = options;
  const task = (signal: AbortSignal): Promise<void> =>
    new Consumer(instance, finalizers, source, handler, concurrency, signal).run();
  fork(instance, finalizers, task, ADVICE);
}

class Consumer extends Observable {
  readonly #handlers = new Set<StepCall>();
  #source: "idle" | "pulling" | "over" = "idle";
  /** Whether the app's close has refused a handler's work. Every further item would be taken and lost in the same way. */
  #isRefused = false;

  constructor(
    readonly instance: Instance,
    readonly finalizers: StepFinalizers,
    readonly source: Source,
    readonly handler: Handler,
    readonly concurrency: number,
    /** Aborts when the bean stops. */
    readonly signal: AbortSignal,
  ) {
    super();
    // Every running handler may listen to this one signal, and Node would take more than ten listeners for a leak.
    process.getBuiltinModule?.("node:events").setMaxListeners(0, signal);
  }

  /** Lasts until the bean stops, even if the source has failed, so that the stop always waits for the handlers. */
  async run(): Promise<void> {
    const { signal } = this;
    this.#pullAll().catch((cause) => this.#failSource(cause));
    const { ending } = await new Promise<{ ending: Promise<unknown> }>((resolve) => {
      // The source is ended at once, before any cleanup of the bean can close it.
      const stop = (): void => resolve({ ending: this.#endSource() });
      if (signal.aborted) stop();
      else signal.addEventListener("abort", stop);
    });
    for (const call of this.#handlers) call.abort(signal.reason);
    await this.#until(() => this.#handlers.size === 0);
    if (this.#source === "pulling") await oneTurn();
    // If the read is still pending, the source's end is waiting for an item that may never come.
    if (this.#source !== "pulling") await ending;
    else ending.catch((cause) => this.#report(cause));
  }

  async #pullAll(): Promise<void> {
    const { signal } = this;
    const hasRoom = (): boolean => this.#handlers.size < this.concurrency;
    let turn = { items: 0, at: performance.now() };
    while (!signal.aborted && !this.#isRefused) {
      const { done, value } = await this.#pull();
      if (done) return this.#noteEnd();
      if (signal.aborted) return await this.#discard(value);
      this.#handle(value);
      if (!hasRoom()) await this.#until(hasRoom);
      if (++turn.items < TURN.items && performance.now() - turn.at < TURN.millis) continue;
      await oneTurn();
      turn = { items: 0, at: performance.now() };
    }
  }

  async #pull(): Promise<Pulled> {
    this.#source = "pulling";
    try {
      const result = await this.source.next();
      this.#source = result.done ? "over" : "idle";
      return result;
    } catch (cause) {
      this.#source = "over";
      // A source that is told to end often fails its pending read, as a Node stream does.
      if (this.signal.aborted) return { done: true };
      throw cause;
    }
  }

  #handle(item: unknown): void {
    const { instance, signal } = this;
    const call = new Call<Step>(instance, "fork", undefined);
    const run = (): unknown => {
      const result = this.handler(item, signal);
      // What an Effect acquires for one item must not pile up until the bean stops.
      return Effect.isEffect(result) ? Effect.scoped(result) : result;
    };
    this.#handlers.add(call);
    call.run(run, (exit) => {
      this.#handlers.delete(call);
      this.changed();
      if (Exit.isSuccess(exit)) return;
      for (const { cause } of failuresOf(instance, "fork", exit.cause)) {
        if (cause instanceof ClosedError && instance.container.app.isClosing) this.#isRefused = true;
        if (!(signal.aborted && isAbort(cause, signal.reason))) this.#report(cause, "a handler");
      }
    });
  }

  /** A source may end because the bean that feeds it has been stopped first, and that is no failure. */
  #noteEnd(): void {
    if (!this.signal.aborted && !isAboutToEnd(this.instance)) {
      throw new ClosedError(ENDED, this.instance.name);
    }
  }

  #failSource(cause: unknown): void {
    const { instance } = this;
    if (this.signal.aborted) this.#report(cause);
    else failTask(instance, this.finalizers, [{ ...namesOf(instance), step: "fork", cause }]);
  }

  #endSource(): Promise<unknown> {
    const ending = new Promise((resolve) => resolve(this.#source === "over" ? undefined : this.source.end()));
    // `run` deals with a failure, but only once the handlers have ended.
    ending.catch(() => {});
    return ending;
  }

  async #discard(item: unknown): Promise<void> {
    this.instance.container.app.env.warn(this.instance.name, LATE);
    if (isObjectKeyword(item)) {
      await disposalOf(item, false)?.free?.({ signal: new AbortController().signal, warn() {} });
    }
  }

  #report(cause: unknown, label?: string): void {
    const { instance } = this;
    instance.container.app.env.report([{ ...namesOf(instance), step: "fork", cause }], undefined, label);
  }

  #until(condition: () => boolean): Promise<void> {
    return new Promise((resolve) => this.when(condition, resolve));
  }
}
