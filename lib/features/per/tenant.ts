import * as Exit from "effect/Exit";
import { isStartable } from "../../bean/definition.ts";
import { asApp, withLock } from "../../container/ambient.ts";
import { beginAttempt } from "../../container/attempt.ts";
import { needsOf } from "../../container/instance.ts";
import type {
  Attempt,
  BuildContinuation,
  Extension,
  Instance,
  ScopeContainer,
  Slot,
} from "../../container/model.ts";
import { ClosedError, type Failure } from "../../errors/errors.ts";
import { type BuildError, Failures } from "../../errors/failures.ts";
import { dependenciesFirst } from "../../graph/order.ts";
import { type Continuation, inTurn } from "../../kernel/async.ts";
import { abortError } from "../../kernel/call.ts";
import { LinkedSet } from "../../kernel/linked_set.ts";
import { Observable, transition, type Transitions } from "../../kernel/state.ts";
import { buildFor, releaseAll } from "../../lifecycle/build.ts";
import { abortScope } from "../../lifecycle/close.ts";
import { start } from "../../steps/construct.ts";
import { stop } from "../../steps/destroy.ts";
import { failTask } from "../../steps/tasks.ts";
import { TenantSlot } from "./slot.ts";

type TenantState = "queued" | "preparing" | "open" | "closing" | "abandoned" | "gone";

/**
 * A tenant is "preparing" while it is being built, or while it is being started again after a stop. It is "abandoned"
 * while the slow rollback of a build that timed out goes on, with no scope waiting for it.
 */
const TENANT_STATES: Transitions<TenantState> = {
  queued: ["preparing", "gone"],
  preparing: ["open", "closing", "abandoned", "gone"],
  open: ["preparing", "closing", "gone"],
  closing: ["gone"],
  abandoned: ["gone"],
  gone: [],
};

/** How long scopes wait for the rollback of a build that has passed its `startTimeout`. */
const ROLLBACK_WAIT_MILLIS = 500;

const RETIRED = "Cannot go on starting: the tenant has been retired";

/** One scope's use of a tenant. */
export class Reference {
  previous: Reference | undefined;
  next: Reference | undefined;

  constructor(readonly scope: ScopeContainer) {}
}

/** The instance of a `Bean.per` for one key, from the first request for it until it has been released. */
export class Tenant extends Observable implements Extension {
  readonly slot: TenantSlot;
  state: TenantState = "queued";
  instance: Instance | undefined;
  /** Once this is set, no new scope gets the tenant. The tenant is released when its last scope has ended. */
  retiredBy: "eviction" | "failure" | "disuse" | undefined;
  /** Why the latest build or start failed. */
  error: BuildError | undefined;
  idleSince = 0;
  previous: Tenant | undefined;
  next: Tenant | undefined;
  readonly #references = new LinkedSet<Reference>();
  #attempt: Attempt | undefined;
  /** The instance and its direct and indirect needs, but only those with `start` or `stop`. */
  #startables: readonly Instance[] = [];
  /** The `#startables` that belong to this tenant: the instance, and beans that are nested in its layer. */
  #own: readonly Instance[] = [];
  /** The failures in `error`, until they have been reported or given to a scope. */
  #unreported: readonly Failure[] = [];
  #taskFailure: Failure | undefined;
  #clearGrace: (() => void) | undefined;

  /** `onChange` is called after each change of `state` or `retiredBy`, and when the last scope leaves. */
  constructor(
    parent: Slot,
    keyName: string,
    readonly key: unknown,
    readonly onChange: (tenant: Tenant) => void,
  ) {
    super();
    this.slot = new TenantSlot(parent, keyName, this);
  }

  get isInUse(): boolean {
    return !this.#references.isEmpty;
  }

  /** Whether the instance can be handed to a scope now. */
  get isRunning(): boolean {
    return this.state === "open" && this.instance!.isReady && !this.#taskFailure &&
      this.#own.every(({ state }) => state === "running");
  }

  /** Whether the beans that the tenant needs must keep running. Never true for a tenant with no `start` or `stop`. */
  get keepsNeedsRunning(): boolean {
    return this.#own.some(({ onStop }) => onStop || this.isInUse);
  }

  get #isEnding(): boolean {
    return this.state === "closing" || this.state === "abandoned" || this.state === "gone";
  }

  addReference(scope: ScopeContainer): Reference {
    const reference = new Reference(scope);
    this.#references.add(reference);
    this.slot.history.countScopes(1);
    return reference;
  }

  removeReference(reference: Reference): void {
    this.#references.delete(reference);
    this.slot.history.countScopes(-1);
    if (this.isInUse) return;
    this.#flushUnreported();
    const { home } = this.slot;
    this.idleSince = home.env.now();
    this.instance?.changed();
    // During a close, the app stops the tenant in the order of the phases.
    const wasStopped = !home.isClosing && this.#startables.some(({ startLevel }) => startLevel === "none");
    if (this.state !== "open" || wasStopped || this.retiredBy) this.retire("disuse");
    else this.onChange(this);
  }

  /** Builds and starts the instance, or starts an instance that was stopped. Some scope must be waiting for it. */
  prepare(): void {
    const { slot, slot: { home, lock }, instance } = this;
    const onCancel = (): void => instance ? undefined : this.#limitRollback(attempt, attempt.failures);
    const attempt: Attempt = this.#attempt = beginAttempt(home, "demand", undefined, onCancel);
    const done = (): void => this.#prepared(attempt);
    const run = (): void => {
      if (instance === undefined) return buildFor(this.#references.first!.scope, [slot], attempt, done);
      const left = this.#own.toReversed();
      attempt.include(this.#own);
      inTurn(() => left.pop(), (each, next) => this.#startAgain(each, attempt, next), done);
    };
    this.error = undefined;
    this.#enter("preparing");
    // The build bypasses the lock, because the replacement that holds it waits for the scopes that wait for this
    // build.
    asApp(home, () => lock ? withLock(lock, run) : run());
  }

  /** The error for a waiting scope. A framework may swallow that error, so the failure is logged as well. */
  takeError(): BuildError | undefined {
    const [first] = this.#takeUnreported();
    if (first) this.slot.home.env.monitor.failure?.(first);
    return this.error;
  }

  retire(reason: NonNullable<Tenant["retiredBy"]>): void {
    if (this.#isEnding) return;
    if (reason === "failure" || this.retiredBy === undefined) this.retiredBy = reason;
    if (this.isInUse) this.onChange(this);
    else if (this.state === "queued") this.#enter("gone");
    else if (this.state === "open") this.#close();
    else {
      this.#attempt!.abort(abortError("no scope is waiting for this tenant any more"));
      this.onChange(this);
    }
  }

  // The tenant is an extension of its own slot, so it is told of its instance's build and of its tasks' failures.

  build(
    instance: Instance,
    attempt: Attempt,
    proceed: (done: BuildContinuation) => void,
    done: BuildContinuation,
  ): void {
    if (this.instance === undefined) {
      this.instance = instance;
      this.#findStartables(instance);
      instance.when(() => instance.state === "released", () => this.state === "preparing" || this.#leave());
    }
    proceed((failures) => {
      // A try that `retry` follows with another does not cancel the attempt.
      if (failures) this.#limitRollback(attempt, failures);
      done(failures);
    });
  }

  /** Retires a tenant whose task has failed. The scopes that still use it are aborted after `releaseTimeout`. */
  contain(failures: readonly Failure[]): boolean {
    const { env } = this.slot.home;
    if (this.#taskFailure || this.#isEnding) return true;
    this.#taskFailure = failures[0];
    this.slot.history.noteState("failed");
    this.#clearGrace = env.timers.after(env.settings.releaseTimeout, () => {
      for (const { scope } of this.#references.list(({ scope }) => scope.exit === undefined)) {
        abortScope(scope, () => env.report(scope.failures));
      }
    });
    this.retire("failure");
    return true;
  }

  /** After a timeout, abandons the build if its rollback is slow. A pool's `end()` may wait for the connect that hung. */
  #limitRollback(attempt: Attempt, [failure]: readonly Failure[]): void {
    const { definition, home: { env } } = this.slot;
    if (definition.startTimeout === undefined || (failure?.cause as Error)?.name !== "TimeoutError") return;
    const rollback = this.instance?.onRelease;
    const clearTimer = env.timers.after(ROLLBACK_WAIT_MILLIS, () => {
      if (this.state !== "preparing" || rollback?.state === "ended") return;
      this.error = new Failures([failure]);
      // If the attempt has not been cancelled, `retry` has reported the failure.
      if (attempt.failures[0] === failure) this.#unreported = [failure];
      if (!this.isInUse) this.#flushUnreported();
      attempt.abort(abortError("the rollback of the last try is too slow"));
      this.#enter("abandoned");
    });
    attempt.when(() => attempt.isOver, clearTimer);
  }

  #findStartables(instance: Instance): void {
    const all = dependenciesFirst([instance], needsOf);
    this.#startables = all.filter(({ definition, state }) => isStartable(definition) && state !== "absent");
    this.#own = this.#startables.filter(({ owner }) => owner === instance);
    for (const each of this.#startables) if (each.owner !== instance) each.addUser(this);
  }

  /** Starts the instance. If an earlier start failed, the cleanups of that start run first. */
  #startAgain(instance: Instance, attempt: Attempt, done: Continuation): void {
    start(instance, attempt, () => {
      if (instance.state !== "startFailed" || attempt.cancelled) return done();
      const ending = { exit: Exit.void, failures: [] };
      stop(instance, ending, () => {
        this.slot.home.env.report(ending.failures);
        this.#startAgain(instance, attempt, done);
      });
    });
  }

  #prepared(attempt: Attempt): void {
    attempt.end();
    this.#attempt = undefined;
    // The first failure of an abandoned build has been dealt with, and after a refusal the close reports the failures.
    if (this.state === "abandoned") {
      this.slot.home.env.report(attempt.refusal ? [] : attempt.failures.slice(1));
    } else if (attempt.cancelled) {
      const error = this.error = attempt.error;
      // The abort of an abandoned build is not a failure, but the failures of its rollback are.
      if (error instanceof Failures) {
        this.#unreported = error.list.filter(({ cause }) => cause !== attempt.reason);
      }
      if (!this.isInUse) this.#flushUnreported();
    } else if (this.#taskFailure) this.error = new Failures([this.#taskFailure]);
    if (!this.instance?.isReady) return this.#leave();
    if (this.instance.inner) this.#findStartables(this.instance);
    this.#enter("open");
    // Other scopes may still be using the instance, so a failure to start it again is handled like a failed task.
    const failed = this.#own.find(({ state }) => state === "startFailed");
    if (failed && this.#unreported.length > 0) failTask(failed, failed.onStop!, this.#takeUnreported());
    if (this.retiredBy) this.retire(this.retiredBy);
  }

  #takeUnreported(): readonly Failure[] {
    const unreported = this.#unreported;
    this.#unreported = [];
    return unreported;
  }

  #flushUnreported(): void {
    if (this.#unreported.length > 0) this.slot.home.env.report(this.#takeUnreported());
  }

  #close(): void {
    const { home, home: { env }, lock } = this.slot;
    const ending = { exit: this.#taskFailure ? Exit.die(this.#taskFailure.cause) : Exit.void, failures: [] };
    this.#enter("closing");
    // A restart or an `app.start()` may be starting the instance, and a start that hangs would keep its place.
    for (const { state, call } of this.#own) {
      if (state === "starting") (call?.interrupter as Attempt | undefined)?.refuse(new ClosedError(RETIRED));
    }
    // A close or a replacement that has begun to release beans will release this one too, in its own order.
    if (home.admits === "nothing" || lock?.isReleasing) return;
    const instance = this.instance!;
    const key = instance.needs.filter(({ owner, context }) => owner === instance && !context);
    // A close that has begun in the meantime waits for this release, so the failures belong to that close.
    const report = (): unknown =>
      home.isClosing ? home.failures.push(...ending.failures) : env.report(ending.failures);
    asApp(home, () => releaseAll([instance, ...key], ending, report));
  }

  #leave(): void {
    if (this.state === "gone") return;
    this.#clearGrace?.();
    for (const need of this.#startables) need.removeUser(this);
    this.#enter("gone");
  }

  #enter(state: TenantState): void {
    this.state = transition(TENANT_STATES, this.state, state);
    this.changed();
    this.onChange(this);
  }
}
