// `Bean.transaction`: a driver's callback, held open for as long as a scope's work goes on.

import type { Definition, DepValues } from "../../bean/definition.ts";
import { aNeedsRecord } from "../../bean/needs.ts";
import { fromSpec } from "../../bean/spec.ts";
import type { Instance } from "../../container/model.ts";
import { quote } from "../../errors/describe.ts";
import { ClosedError } from "../../errors/errors.ts";
import { aFunction, type AnyKey, checkFields } from "../../errors/validate.ts";
import { withoutFrames } from "../../kernel/call.ts";
import { StepContext } from "../../steps/context.ts";
import { escalate } from "../../steps/tasks.ts";
import type { HookContext } from "../../types/bean.ts";
import { Seal } from "./seal.ts";

type Run = (deps: DepValues, work: (value: unknown) => Promise<unknown>, ctx: HookContext) => unknown;

const ignore = (): void => {};

/** One call of `run`. */
class Transaction {
  /** The sealed value, once `run` has called `work`. */
  readonly value: Promise<unknown>;
  #state: "beginning" | "open" | "committing" | "rolling back" | "lost" = "beginning";
  #running!: Promise<unknown>;
  /** Settles what `work` returned, with a value or with a promise that has been rejected. */
  #endWork!: (outcome: unknown) => void;
  #wasRetried: Error | undefined;

  constructor(readonly instance: Instance, run: (work: (value: unknown) => Promise<unknown>) => unknown) {
    this.value = new Promise((resolve, reject) => {
      const work = (value: unknown): Promise<unknown> => {
        const ended = this.#state === "beginning" ? this.#begin() : this.#refuseRetry();
        resolve(new Seal(value, () => this.#refusal()).value);
        ended.catch(ignore);
        return ended;
      };
      const onEnd = (cause: unknown): void => {
        if (this.#state === "open") this.#lose(cause);
        if (this.#state !== "beginning") return;
        this.#state = "lost";
        reject(cause);
      };
      this.#running = new Promise((ended) => ended(run(work)));
      this.#running.then(() => this.#isEnding || onEnd(this.#endedEarly()), onEnd);
    });
  }

  commit(): Promise<unknown> {
    if (this.#wasRetried) throw this.#wasRetried;
    this.#state = "committing";
    this.#endWork(undefined);
    return this.#running.then(() => this.#wasRetried && Promise.reject(this.#wasRetried));
  }

  rollBack(): Promise<unknown> | undefined {
    if (this.#state !== "open") return undefined;
    this.#state = "rolling back";
    const reason = withoutFrames(new Error(`the scope of ${quote(this.instance.name)} did not commit`));
    this.#endWork(Promise.reject(reason));
    // A driver may wrap the rejection that it passes on.
    return this.#running.catch((cause) => {
      if (cause !== reason && (cause as Error | null)?.cause !== reason && cause !== this.#wasRetried) {
        throw cause;
      }
    });
  }

  get #isEnding(): boolean {
    return this.#state === "committing" || this.#state === "rolling back";
  }

  #begin(): Promise<unknown> {
    this.#state = "open";
    return new Promise((resolve) => this.#endWork = resolve);
  }

  #refuseRetry(): Promise<never> {
    const problem =
      `its "run" called work again, and the work of a scope cannot be run twice. Retry the whole scope`;
    return Promise.reject(
      this.#wasRetried ??= new Error(`Cannot commit ${quote(this.instance.name)}: ${problem}`),
    );
  }

  #endedEarly(): Error {
    const when = this.#state === "beginning" ? "before it called work" : "while the work went on";
    return new Error(
      `its "run" ended ${when}. Return the driver's promise, and have that await work(transaction)`,
    );
  }

  /** `run` has ended under the work, as it may when the connection is lost. */
  #lose(cause: unknown): void {
    const { instance } = this;
    const failures = [{ bean: instance.name, step: "fork" as const, cause }];
    this.#state = "lost";
    this.#endWork(Promise.reject(cause));
    instance.container.app.env.report(failures);
    escalate(instance, failures);
  }

  #refusal(): Error | undefined {
    if (this.#state === "open") return undefined;
    const { name } = this.instance;
    const advice = "Await all that uses it before the work ends, and open a new scope for what comes after";
    return new ClosedError(`Cannot use ${quote(name)}: its transaction has ended. ${advice}`, name);
  }
}

const transactionOf = (ctx: HookContext): Transaction => StepContext.instanceOf(ctx).memo as Transaction;

export function transactionDefinition(key: AnyKey, spec: unknown): Definition {
  checkFields(`define transaction ${quote(key.key)}`, spec, { needs: aNeedsRecord, run: aFunction }, ["run"]);
  const { needs, run } = spec as { needs?: unknown; run: Run };
  return fromSpec(key, {
    lifetime: "scoped",
    needs,
    acquire(deps: DepValues, ctx: HookContext) {
      const instance = StepContext.instanceOf(ctx);
      const transaction = new Transaction(instance, (work) => run(deps, work, ctx));
      instance.remember(transaction);
      return transaction.value;
    },
    commit: (_self: unknown, _deps: DepValues, ctx: HookContext) => transactionOf(ctx).commit(),
    release: (_self: unknown, _deps: DepValues, ctx: HookContext) => transactionOf(ctx).rollBack(),
  });
}
