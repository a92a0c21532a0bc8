import type * as Cause from "effect/Cause";
import { quote } from "../1_definitions/describe.ts";
import { ClosedError, type Failure, type Step, type WiringError } from "../1_definitions/errors.ts";
import { reaching } from "../2_graph/order.ts";
import type { Call } from "./call.ts";
import type { Container } from "./container.ts";
import { abortError, askerCancelled, echoes, failuresOf, Setback, type Trouble } from "./failures.ts";
import { Watched } from "./fibers.ts";
import { type Actor, Instance, needsOf } from "./instance.ts";

/**
 * One try at building or starting some beans. Its first failure cancels it: running steps are aborted and
 * awaited, and no new one begins.
 *
 * A `transition` (boot, start, replace) starts beans by phase, and a close cancels it at once. A `demand` (a lazy
 * or scoped build) starts each bean as it is built, and may go on while its app is only stopping.
 */
export class Attempt extends Watched {
  readonly actors: Actor[] = [];
  /** The failure that cancelled it, unless a refusal did, and then the others. */
  readonly failures: Failure[] = [];
  refusal: ClosedError | WiringError | undefined;
  cancelled = false;
  reason: unknown;
  culprit: Actor | undefined;
  neededBy: readonly string[] = [];
  onCancel: (() => void) | undefined;
  previous: Attempt | undefined;
  next: Attempt | undefined;

  /** What it has asked another app to build. */
  requests: Set<Attempt> | undefined;
  /** What it wants, while another attempt is building some of that. */
  blockedOn: readonly Instance[] = [];

  constructor(
    readonly container: Container,
    readonly kind: "transition" | "demand",
    /** The hook or attempt that is waiting for it. */
    readonly asker?: Call | Attempt,
  ) {
    super();
    container.attempts.add(this);
    if (asker) (this.#requester!.requests ??= new Set()).add(this);
    if (
      asker && !(asker instanceof Attempt) && asker.guard instanceof Attempt && asker.guard.cancelled &&
      kind === "demand"
    ) {
      this.refuse(askerCancelled());
    }
  }

  get #requester(): Actor | Attempt | undefined {
    return this.asker instanceof Attempt ? this.asker : this.asker?.actor;
  }

  get isAwaited(): boolean {
    return this.asker instanceof Attempt || this.asker?.isPending === true;
  }

  get over(): boolean {
    return !this.container.attempts.has(this);
  }

  get trouble(): Trouble {
    return this.refusal ?? new Setback(this.failures, this.neededBy);
  }

  stumble(actor: Actor, step: Step, cause: Cause.Cause<unknown>): void {
    if (!this.cancelled) {
      this.culprit = actor;
      this.neededBy = this.dependentsOfCulprit().slice(1).map((instance) => instance.name);
    }
    this.fail(failuresOf(actor.name, step, cause));
  }

  fail(failures: readonly Failure[]): void {
    if (this.cancelled) {
      this.failures.push(
        ...failures.filter(({ cause }) => !echoes(cause, this.reason) && !(cause instanceof ClosedError)),
      );
    } else {
      this.failures.push(...failures);
      this.#cancel(abortError(`cancelled because ${quote(failures[0].bean)} failed`));
    }
  }

  /** Cancels it from outside, and blames a step that was running. */
  abort(cause: unknown): void {
    if (this.cancelled) return;
    const actor = this.actors.find((actor) => actor instanceof Instance && actor.call?.guard === this);
    this.failures.push({ bean: actor?.name ?? "app", step: actor?.call?.step ?? "boot", cause });
    this.#cancel(cause);
  }

  refuse(refusal: ClosedError | WiringError): void {
    if (this.cancelled) return;
    this.refusal = refusal;
    this.#cancel(abortError(refusal.message));
  }

  /** The culprit first, then those of its instances that need it. */
  dependentsOfCulprit(): Instance[] {
    const instances = this.actors.filter((actor) => actor instanceof Instance);
    return [...reaching(instances, needsOf, (instance) => instance === this.culprit)];
  }

  end(): void {
    // A refusal has no room for failures, so the close reports them.
    if (this.refusal) this.container.failures.push(...this.failures);
    this.container.attempts.delete(this);
    this.#requester?.requests?.delete(this);
    this.changed();
  }

  #cancel(reason: unknown): void {
    this.cancelled = true;
    this.reason = reason;
    this.onCancel?.();
    for (const actor of [...this.actors]) {
      if (actor.call?.guard === this) actor.call.cancel(reason);
      actor.changed();
    }
  }
}
