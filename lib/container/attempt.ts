import type * as Effect from "effect/Effect";
import { releaseDeadline, stopDeadline } from "../bean/settings.ts";
import { quote } from "../errors/describe.ts";
import { ClosedError, type Failure } from "../errors/errors.ts";
import { type BuildError, Failures, isAbort, type Refusal } from "../errors/failures.ts";
import { reaching } from "../graph/order.ts";
import { inOrder } from "../kernel/async.ts";
import { abortError, Call } from "../kernel/call.ts";
import { emptyList } from "../kernel/linked_set.ts";
import { Observable } from "../kernel/state.ts";
import { needsOf } from "./instance.ts";
import type { Attempt, Container, Instance, Runner, Waiter } from "./model.ts";

const NOTHING: readonly never[] = [];

const requesterCancelled = (): ClosedError =>
  new ClosedError("Cannot go on building: the step that asked for the bean has been cancelled");

class AttemptRecord extends Observable implements Attempt {
  instances: readonly Instance[] = NOTHING;
  readonly failures: Failure[] = emptyList();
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
    readonly kind: Attempt["kind"],
    readonly requester: Attempt["requester"],
    readonly onCancel: (() => void) | undefined,
  ) {
    super();
    container.attempts.add(this);
    if (requester === undefined) return;
    (this.#waiter!.requests ??= new Set()).add(this);
    const guard = requester instanceof Call ? requester.guard : undefined;
    if (kind === "demand" && guard instanceof AttemptRecord && guard.cancelled) {
      this.refuse(requesterCancelled());
    }
  }

  get #waiter(): Waiter | undefined {
    return this.requester instanceof Call ? this.requester.caller as Runner : this.requester;
  }

  get isOver(): boolean {
    return !this.container.attempts.has(this);
  }

  get error(): BuildError {
    return this.refusal ?? new Failures(this.failures, this.#neededBy);
  }

  include(instances: readonly Instance[]): void {
    this.instances = this.instances.length === 0 ? instances : this.instances.concat(instances);
  }

  guard(runner: Runner): void {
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

  abort(cause: unknown): void {
    if (this.cancelled) return;
    const running = this.instances.find(({ call }) => call?.guard === this);
    this.failures.push({ bean: running?.name ?? "app", step: running?.call?.step ?? "boot", cause });
    this.#cancel(cause);
  }

  refuse(refusal: Refusal): void {
    if (this.cancelled) return;
    this.refusal = refusal;
    this.#cancel(abortError(refusal.message));
  }

  culprits(): Instance[] {
    return [...reaching(this.instances, needsOf, (instance) => instance === this.#culprit)];
  }

  end(): void {
    // A refusal has no room for failures, so the close reports them.
    if (this.refusal) this.container.failures.push(...this.failures);
    this.container.attempts.delete(this);
    this.#waiter?.requests?.delete(this);
    this.changed();
  }

  #cancel(reason: unknown): void {
    this.cancelled = true;
    this.reason = reason;
    this.onCancel?.();
    const { settings } = this.container.app.env;
    for (const { call, phase, requests } of [...this.instances, ...this.#others ?? []]) {
      if (call?.guard !== this) continue;
      // A cancelled step has as long to end as its undoing would have.
      call.cancel(reason, call.step === "start" ? stopDeadline(settings, phase) : releaseDeadline(settings));
      for (const request of requests ?? []) {
        if (request.kind === "demand") request.refuse(requesterCancelled());
      }
    }
    for (const instance of this.instances) instance.changed();
  }
}

export const beginAttempt = (
  container: Container,
  kind: Attempt["kind"],
  requester?: Attempt["requester"],
  onCancel?: () => void,
): Attempt => new AttemptRecord(container, kind, requester, onCancel);

export const untilOver = (attempts: readonly Attempt[]): Effect.Effect<void> =>
  inOrder(attempts, (attempt) => attempt.until(() => attempt.isOver));
