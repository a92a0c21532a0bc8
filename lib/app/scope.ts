import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import * as Tracer from "effect/Tracer";
import { definitionsOf } from "../bean/definition.ts";
import { tagOf } from "../bean/fields.ts";
import { checkRuntime } from "../container/ambient.ts";
import type { AppContainer } from "../container/model.ts";
import { userText } from "../errors/describe.ts";
import { CloseError, StartError } from "../errors/errors.ts";
import {
  aFunction,
  aKey,
  anArray,
  type AnyKey,
  aSignal,
  aString,
  check,
  checkFields,
  isRecord,
  listOf,
  refuse,
  rule,
} from "../errors/validate.ts";
import { awaited, interruptible } from "../kernel/async.ts";
import type { AnyExit } from "../kernel/call.ts";
import { forkJob } from "../lifecycle/jobs.ts";
import { IsStartupStep } from "../steps/observe.ts";
import type { AppScope } from "../types/app.ts";
import { OPEN, UnitOfWork } from "./unit_of_work.ts";

/** The `scope` that users get. Its functions are getters, so they can be destructured and are made only when used. */
export class ScopeHandle implements AppScope<unknown> {
  readonly #work: UnitOfWork;

  constructor(work: UnitOfWork) {
    this.#work = work;
  }

  get resolve(): AppScope<unknown>["resolve"] {
    return (key) => this.#work.resolve(key) as Promise<never>;
  }

  get run(): AppScope<unknown>["run"] {
    return (fn) => {
      check("run in a scope", "the argument", fn, aFunction);
      checkRuntime();
      return this.#work.enter(fn);
    };
  }

  get setRollbackOnly(): AppScope<unknown>["setRollbackOnly"] {
    return () => this.#work.setRollbackOnly();
  }

  get close(): AppScope<unknown>["close"] {
    return async (exit = Exit.void) => {
      if (!Exit.isExit(exit)) {
        refuse("close the scope", "the argument must be an Exit, such as Exit.fail(error)");
      }
      await ended(this.#work, exit);
      this.#work.throwFailures(this.#work.commitFailure(exit));
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#work.giveUpCommit();
    await ended(this.#work, Exit.void);
    // An earlier `close` has thrown a failed commit already. Throwing it again would hide it in a `SuppressedError`.
    this.#work.throwFailures();
  }
}

const ended = (work: UnitOfWork, exit: AnyExit): Promise<void> => new Promise((done) => work.end(exit, done));

export const plainHandle = (work: UnitOfWork): ScopeHandle => new ScopeHandle(work);

export const openScope = (app: AppContainer, values?: readonly unknown[]): AppScope<unknown> =>
  new UnitOfWork(app, plainHandle, values).handle;

interface WorkOptions {
  readonly values?: readonly unknown[];
  readonly label?: string;
  readonly signal?: AbortSignal;
}

const WORK_OPTIONS = { values: anArray, label: aString, signal: aSignal };
const NO_OPTIONS: WorkOptions = {};

/** Opens a scope that a close of the app waits for. */
function beginWork(app: AppContainer, { values, label }: WorkOptions): UnitOfWork {
  checkRuntime();
  const work = new UnitOfWork(app, plainHandle, values);
  if (label) work.setOrigin({ label: userText(label) });
  work.begin();
  return work;
}

/** The second argument of `withScope` is either the options, or just the values. */
function optionsOf(given: unknown): WorkOptions {
  if (given === undefined) return NO_OPTIONS;
  if (given instanceof AbortSignal) refuse(OPEN, "a signal goes in the options. Write { signal }");
  // A promise or a set has a tag, and must not pass for options with no fields. The scope refuses it as its values.
  if (!isRecord(given) || definitionsOf(given) || tagOf(given)) return { values: given as unknown[] };
  checkFields(OPEN, given, WORK_OPTIONS);
  return given;
}

export async function withScope<A>(
  app: AppContainer,
  run: (scope: AppScope<unknown>) => unknown,
  given?: unknown,
): Promise<A> {
  check(OPEN, "the work", run, aFunction);
  const options = optionsOf(given);
  const { signal } = options;
  signal?.throwIfAborted();
  const work = beginWork(app, options);
  const exit = await (signal ? runUntilAborted(work, run, signal) : work.run(() => run(work.handle), same));
  if (exit === undefined) {
    await new Promise<void>((done) => work.enter(() => work.abort(done)));
    work.reportUnheard();
    throw signal!.reason;
  }
  await work.enter(() => ended(work, exit));
  return work.resultOf(exit) as A;
}

const same = (exit: AnyExit): AnyExit => exit;

/** Gives how the work ended, or `undefined` as soon as `signal` aborts, unless the work has begun its own commit. */
function runUntilAborted(
  work: UnitOfWork,
  run: (scope: AppScope<unknown>) => unknown,
  signal: AbortSignal,
): Promise<AnyExit | undefined> {
  return new Promise((resolve) => {
    const interruption = new AbortController();
    const onAbort = (): void => {
      if (work.outcome.hasBegunCommit) return;
      work.rollBack(Exit.interrupt());
      resolve(undefined);
      interruption.abort(signal.reason);
    };
    signal.addEventListener("abort", onAbort, { once: true });
    work.run(() => interruptible(run(work.handle), interruption.signal), (exit) => {
      signal.removeEventListener("abort", onAbort);
      resolve(exit);
    });
  });
}

type AnyEffect = Effect.Effect<unknown, unknown, unknown>;

const anEffect = rule("an Effect", Effect.isEffect);
const SCOPED_OPTIONS = { provides: listOf(aKey), values: anArray, label: aString };

/** `withScope` as an Effect. */
export function scoped(
  app: AppContainer,
  effect: AnyEffect,
  options: WorkOptions & { readonly provides?: readonly AnyKey[] } = {},
): AnyEffect {
  return Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      check(OPEN, "the work", effect, anEffect);
      checkFields(OPEN, options, SCOPED_OPTIONS);
      const context = yield* Effect.context<never>();
      const work = beginWork(app, options);
      const provided = Effect.provideContext(
        withBeans(work, options.provides ?? [], effect),
        withoutBootSpan(context),
      );
      // The work gets a fiber of its own, because the current scope can be set only when a fiber starts.
      const job = work.enter(() => forkJob(app, provided));

      // An interrupted caller rolls back, even if the work still manages to succeed.
      const waited = yield* Effect.exit(restore(Fiber.await(job)));
      job.interruptUnsafe();
      const own = yield* Fiber.await(job);
      const exit = waited._tag === "Failure" ? Exit.asVoidAll([waited, own]) : own;
      // This fiber resumes synchronously, before a close that was waiting for this scope can interrupt it.
      yield* awaited((done) => work.enter(() => work.end(exit, done)));

      // Effect drops the errors of a fiber that has been interrupted, so they are reported instead.
      const isInterrupted = Exit.isFailure(yield* Effect.exit(restore(Effect.void)));
      const error = isInterrupted ? undefined : work.errorOfEnd(exit);
      if (error === undefined) {
        work.reportUnheard(context);
        return yield* exit;
      }
      const failed = error instanceof CloseError ? Exit.fail(error) : Exit.die(error);
      return yield* Exit.asVoidAll([exit, failed]);
    })
  );
}

/** A fiber that was forked in `start` keeps that step's span, which must not be the parent of a scope's spans. */
function withoutBootSpan(context: Context.Context<never>): Context.Context<never> {
  const span = Context.getOrUndefined(context, Tracer.ParentSpan);
  return span && Context.get(span.annotations, IsStartupStep)
    ? Context.omit(Tracer.ParentSpan)(context)
    : context;
}

/** Builds the beans of `keys` in turn, and then runs `effect` with them as services. */
const withBeans = Effect.fnUntraced(function* (work: UnitOfWork, keys: readonly AnyKey[], effect: AnyEffect) {
  let beans = Context.empty();
  for (const key of keys) {
    const resolving = Effect.tryPromise({ try: () => work.resolve(key), catch: (error) => error });
    const value = yield* Effect.catch(
      resolving,
      (error) => error instanceof StartError ? Effect.fail(error) : Effect.die(error),
    );
    beans = Context.add(beans, key, value);
  }
  return yield* Effect.provideContext(effect, beans);
});
