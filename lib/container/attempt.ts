import type * as Effect from "effect/Effect";
import { quote } from "../errors/describe.ts";
import { ClosedError, type Failure } from "../errors/errors.ts";
import { type BuildError, Failures, isAbort, type Refusal } from "../errors/failures.ts";
import { reaching } from "../graph/order.ts";
import { inOrder } from "../kernel/async.ts";
import { abortError, Call } from "../kernel/call.ts";
import { emptyList } from "../kernel/linked_set.ts";
import { Observable } from "../kernel/state.ts";
import { localNeedsOf } from "./instance.ts";
import type { Attempt, Container, Instance, Runner, StepCall } from "./model.ts";

const NOTHING: readonly never[] = [];

const requesterCancelled = (): ClosedError =>
  new ClosedError("Cannot go on building: the step that asked for the bean has been cancelled");

/**
 * One try at building or starting some beans. Its first failure cancels it: running steps are aborted and
 * awaited, and no new one begins.
 *
 * A `transition` (boot, start, replace) starts beans by phase, and a close cancels it at once. A `demand` (a lazy
 * or scoped build) starts each bean as it is built, and may go on while its app is only stopping.
 */
export class AttemptRecord extends Observable {
  readonly instances: Instance[] = emptyList();
  /** The failure that cancelled this attempt (unless a refusal did), followed by later failures. */
  readonly failures: Failure[] = [];
  /** The instances that this attempt asked for, while it waits for another attempt to build some of them. */
  blockedOn: readonly Instance[] = NOTHING;
  refusal: Refusal | undefined;
  cancelled = false;
  reason: unknown;
  requests: Set<Attempt> | undefined;
  previous: Attempt | undefined;
  next: Attempt | undefined;
  #others: Runner[] | undefined;
  #culprit: Instance | undefined;
  #neededBy: readonly string[] = NOTHING;

  constructor(
    readonly container: Container,
    readonly kind: "transition" | "demand",
    /** The hook or attempt that is waiting for this attempt. */
    readonly requester?: StepCall | Attempt,
    readonly onCancel?: () => void,
  ) {
    super();
    container.attempts.add(this);
    if (requester === undefined) return;
    (this.#waiter!.requests ??= new Set()).add(this);
    const interrupter = requester instanceof Call ? requester.interrupter : undefined;
    if (kind === "demand" && interrupter instanceof AttemptRecord && interrupter.cancelled) {
      this.refuse(requesterCancelled());
    }
  }

  get #waiter(): Pick<Runner, "requests"> | undefined {
    return this.requester instanceof Call ? this.requester.caller as Runner : this.requester;
  }

  get isOver(): boolean {
    return !this.container.attempts.has(this);
  }

  get error(): BuildError {
    return this.refusal ?? new Failures(this.failures, this.#neededBy);
  }

  include(instances: readonly Instance[]): void {
    for (const instance of instances) this.instances.push(instance);
  }

  /** Makes a cancellation of this attempt also cancel the call of `runner`, which is not one of its beans. */
  adopt(runner: Runner): void {
    this.#others = [...this.#others?.filter(({ call }) => call) ?? [], runner];
  }

  blockOn(instances: readonly Instance[]): void {
    this.blockedOn = instances;
  }

  fail(failures: readonly Failure[], culprit?: Instance): void {
    if (this.cancelled) {
      const isNews = ({ cause }: Failure): boolean =>
        !isAbort(cause, this.reason) && !(cause instanceof ClosedError);
      this.failures.push(...failures.filter(isNews));
      return;
    }
    this.#culprit = culprit;
    this.#neededBy = this.culprits().slice(1).map(({ name }) => name);
    this.failures.push(...failures);
    this.#cancel(abortError(`cancelled because ${quote(failures[0].bean)} failed`));
  }

  /** Cancels the attempt from outside. The failure names a step that was running, if there is one. */
  abort(cause: unknown): void {
    if (this.cancelled) return;
    const running = this.instances.find(({ call }) => call?.interrupter === this);
    this.failures.push({ bean: running?.name ?? "app", step: running?.call?.step ?? "boot", cause });
    this.#cancel(cause);
  }

  refuse(refusal: Refusal): void {
    if (this.cancelled) return;
    this.refusal = refusal;
    this.#cancel(abortError(refusal.message));
  }

  /** The instance that failed first, followed by the instances of this attempt that need it. */
  culprits(): Instance[] {
    return [...reaching(this.instances, localNeedsOf, (instance) => instance === this.#culprit)];
  }

  end(): void {
    // A refusal's error cannot carry failures, so the close reports them.
    if (this.refusal) this.container.failures.push(...this.failures);
    this.container.attempts.delete(this);
    this.#waiter?.requests?.delete(this);
    this.changed();
  }

  #cancel(reason: unknown): void {
    this.cancelled = true;
    this.reason = reason;
    this.onCancel?.();
    for (const runner of [...this.instances, ...this.#others ?? []]) {
      const { call, requests } = runner;
      if (call?.interrupter !== this) continue;
      call.cancel(reason, runner.deadlineFor(call.step));
      for (const request of requests ?? []) {
        if (request.kind === "demand") request.refuse(requesterCancelled());
      }
    }
    for (const instance of this.instances) instance.changed();
  }
}

export const beginAttempt = (...args: ConstructorParameters<typeof AttemptRecord>): Attempt =>
  new AttemptRecord(...args);

export const untilOver = (attempts: readonly Attempt[]): Effect.Effect<void> =>
  inOrder(attempts, (attempt) => attempt.until(() => attempt.isOver));
