// `Bean.transaction`: keeps a driver's transaction callback open until the scope commits or fails.

import { isObjectKeyword } from "effect/Predicate";
import type { Definition, DepValues } from "../../bean/definition.ts";
import { aNeedsRecord } from "../../bean/needs.ts";
import { fromSpec } from "../../bean/spec.ts";
import { Stamp } from "../../bean/stamp.ts";
import { currentCall } from "../../container/ambient.ts";
import type { Instance, ScopeContainer } from "../../container/model.ts";
import { quote } from "../../errors/describe.ts";
import { ClosedError } from "../../errors/errors.ts";
import { aDuration, aFunction, type AnyKey, checkFields } from "../../errors/validate.ts";
import { withoutFrames } from "../../kernel/call.ts";
import { StepContext } from "../../steps/context.ts";
import { escalate } from "../../steps/tasks.ts";
import type { HookContext } from "../../types/bean.ts";
import { Callbacks } from "./callbacks.ts";
import { type Method, Seal, type SealKeeper } from "./seal.ts";

type Work = (value: unknown) => Promise<unknown>;
type Run = (deps: DepValues, work: Work, ctx: HookContext) => unknown;

const ignore = (): void => {};

const DID_NOT_WAIT =
  `its "run" returned the promise of work itself, so the driver did not wait for the work. ` +
  "A synchronous driver has already committed, and cannot roll back. " +
  `Write the steps in an async "run": BEGIN, await work(db), COMMIT, and ROLLBACK if that throws`;

const UNTOLD_ROLLBACK = "its own rollback was called, so the scope reported a success and stored nothing. " +
  "If that was meant, call scope.setRollbackOnly() too";

/** What a driver's guard knows of the `Bean.transaction` that has its connection. */
export interface ScopeTransaction {
  /** Whether the scope's work has the transaction, and has not asked to end it. */
  readonly isWorking: boolean;
  /** Tells that the database's transaction has ended without a commit. The scope's commit then fails with `cause`. */
  fail(cause: Error): void;
  /** Calls `action` when `run` ends, and when `run` is left behind at a deadline. */
  onEnd(action: () => void): void;
}

/** One call of `run`. */
class Transaction implements SealKeeper, ScopeTransaction {
  /** The sealed value, once `run` has called `work`. */
  readonly value: Promise<unknown>;
  /** It is `lost` when `run` has ended before the scope asked for a commit or a rollback. */
  #state: "beginning" | "open" | "committing" | "rolling back" | "lost" = "beginning";
  /** The result of `run`. */
  #running!: Promise<unknown>;
  /** Settles the promise that `work` returned. Pass it a promise that rejects to roll back. */
  #endWork!: (result: unknown) => void;
  /** The error for a `run` that called `work` twice. */
  #retryError: Error | undefined;
  #callbacks: Callbacks | undefined;
  #calledRollback = false;
  /** Whether the user has ended the transaction with the driver's own `rollback`. */
  #wasRolledBack = false;
  /** What a driver's guard has given to `fail`. */
  #failure: Error | undefined;
  #endActions: (() => void)[] | undefined;

  constructor(readonly instance: Instance, run: (work: Work) => unknown) {
    new Holder(instance.deps, this);
    this.value = new Promise((resolve, reject) => {
      let ended: Promise<unknown> | undefined;
      const work: Work = (value) => {
        ended = this.#state === "beginning" ? this.#begin() : this.#refuseRetry();
        resolve(isObjectKeyword(value) ? new Seal(value, this, true).proxy : value);
        ended.catch(ignore);
        return ended;
      };
      const onEnd = (cause: unknown): void => {
        this.#callEndActions();
        if (this.#state === "open") this.#lose(cause);
        if (this.#state !== "beginning") return;
        this.#state = "lost";
        reject(cause);
      };
      this.#running = new Promise((settle) => {
        const result = run(work);
        if (ended && result === ended) instance.container.app.env.warn(instance.name, DID_NOT_WAIT);
        settle(result);
      });
      this.#running.then(() => onEnd(this.#isEnding ? undefined : this.#endedEarly()), onEnd);
    });
  }

  get isWorking(): boolean {
    return this.#state === "open" && !this.#wasRolledBack;
  }

  fail(cause: Error): void {
    const message = `Cannot commit ${
      quote(this.instance.name)
    }: its transaction has ended, after: ${cause.message}`;
    this.#failure ??= new Error(message, { cause });
  }

  onEnd(action: () => void): void {
    (this.#endActions ??= []).push(action);
    // No release follows a build that has timed out.
    const { instance } = this;
    instance.when(() => instance.state !== "building", () => this.#state === "beginning" && action());
  }

  /** If this throws, the transaction is still open, and the release rolls it back. */
  commit(): Promise<unknown> {
    this.#throwFailure();
    const pending = this.#callbacks?.pendingMethod;
    if (pending !== undefined) throw this.#notAwaited(pending);
    this.#state = "committing";
    this.#endWork(undefined);
    return this.#running.then(() => this.#throwFailure());
  }

  release(ctx: HookContext): Promise<unknown> | void {
    const { outcome, app } = this.instance.container as ScopeContainer;
    if (this.#calledRollback && outcome.isRollbackUntold) {
      app.env.warn(this.instance.name, UNTOLD_ROLLBACK);
    }
    // `run` may still be in a commit that has timed out.
    if (this.#state !== "open") return this.#callEndActions();
    if (this.#endActions) ctx.signal.addEventListener("abort", () => this.#callEndActions());
    this.#state = "rolling back";
    const reason = withoutFrames(new Error(`the scope of ${quote(this.instance.name)} did not commit`));
    this.#rejectWork(reason);
    // After the user's own `rollback(error)`, the driver rejects with that error, which is no new failure.
    if (this.#wasRolledBack) return this.#running.catch(ignore);
    // A driver may wrap the rejection that it passes on.
    return this.#running.catch((cause) => {
      if (cause !== reason && (cause as Error | null)?.cause !== reason && cause !== this.#retryError) {
        throw cause;
      }
    });
  }

  refusal(): Error | undefined {
    if (this.isWorking) return undefined;
    const { name } = this.instance;
    const advice = "Await all that uses it before the work ends, and open a new scope for what comes after";
    return new ClosedError(`Cannot use ${quote(name)}: its transaction has ended. ${advice}`, name);
  }

  callWithCallbacks(name: string, args: unknown[], call: Method): unknown {
    return (this.#callbacks ??= new Callbacks(this)).call(name, args, call);
  }

  callRollback(call: () => unknown): unknown {
    const { outcome, exit } = this.instance.container as ScopeContainer;
    // Sequelize calls `rollback` by itself after a deadlock. That scope must fail, and not report a success.
    if (!this.#failure) outcome.noteOwnRollback(exit);
    this.#calledRollback = true;
    // Drizzle's `rollback` only throws, and leaves the transaction open. After a `rollback` that returns, a
    // statement would run outside any transaction and be stored, so the seal must refuse it.
    const result = call();
    this.#wasRolledBack = true;
    return result;
  }

  get #isEnding(): boolean {
    return this.#state === "committing" || this.#state === "rolling back";
  }

  #throwFailure(): void {
    const failure = this.#retryError ?? this.#failure;
    if (failure) throw failure;
  }

  #callEndActions(): void {
    this.#endActions?.forEach((action) => action());
  }

  #begin(): Promise<unknown> {
    this.#state = "open";
    return new Promise((resolve) => this.#endWork = resolve);
  }

  /** Pending savepoints are ended first, or their last statements would reach the connection's next user. */
  #rejectWork(reason: unknown): void {
    const reject = (): Promise<never> => Promise.reject(reason);
    this.#endWork(this.#callbacks?.abort(this.refusal()).then(reject) ?? reject());
  }

  #refuseRetry(): Promise<never> {
    const problem =
      `its "run" called work again, and the work of a scope cannot be run twice. Retry the whole scope`;
    return Promise.reject(
      this.#retryError ??= new Error(`Cannot commit ${quote(this.instance.name)}: ${problem}`),
    );
  }

  #notAwaited(method: string): Error {
    const { name } = this.instance;
    const call = method === "" ? `${name}(…)` : `${method}(…)`;
    return new Error(
      `Cannot commit ${
        quote(name)
      }: a call of ${call} with a callback was not awaited. Await it before the work ends`,
    );
  }

  #endedEarly(): Error {
    const when = this.#state === "beginning" ? "before it called work" : "while the work went on";
    return new Error(
      `its "run" ended ${when}. Return the driver's promise, and have that await work(transaction)`,
    );
  }

  /** Handles a `run` that ends while the work goes on, as it may when the connection is lost. */
  #lose(cause: unknown): void {
    this.#state = "lost";
    this.#rejectWork(cause);
    // knex ends `run` as soon as the user rolls back. That is no failure.
    if (this.#wasRolledBack) return;
    const { instance } = this;
    const failures = [{ bean: instance.name, step: "fork" as const, cause }];
    instance.container.app.env.report(failures);
    escalate(instance, failures);
  }
}

/** Keeps the transaction in a private field of `deps`, the one object that all hooks of an instance are given. */
class Holder extends Stamp {
  readonly #transaction: Transaction;

  constructor(deps: DepValues, transaction: Transaction) {
    super(deps);
    this.#transaction = transaction;
  }

  static transactionOf(deps: object): Transaction | undefined {
    return #transaction in deps ? deps.#transaction : undefined;
  }
}

/** The transaction whose `run` the running code is part of, until `run` calls `work`. */
export function beginningTransaction(): ScopeTransaction | undefined {
  const call = currentCall();
  const deps = call?.step === "acquire" ? (call.caller as Partial<Instance>).deps : undefined;
  return deps && Holder.transactionOf(deps);
}

const RULES = { needs: aNeedsRecord, run: aFunction, startTimeout: aDuration, releaseTimeout: aDuration };

export function transactionDefinition(key: AnyKey, spec: unknown): Definition {
  checkFields(`define transaction ${quote(key.key)}`, spec, RULES, ["run"]);
  const { run, ...fields } = spec as { run: Run };
  return fromSpec(key, {
    lifetime: "scoped",
    ...fields,
    acquire: (deps: DepValues, ctx: HookContext) =>
      new Transaction(StepContext.instanceOf(ctx), (work) => run(deps, work, ctx)).value,
    commit: (_self: unknown, deps: DepValues) => Holder.transactionOf(deps)!.commit(),
    release: (_self: unknown, deps: DepValues, ctx: HookContext) => Holder.transactionOf(deps)!.release(ctx),
  });
}
