import * as Effect from "effect/Effect";
import type { ScopeContainer, Slot } from "../../container/model.ts";
import { quote } from "../../errors/describe.ts";
import { ClosedError } from "../../errors/errors.ts";
import { QuotaExceededError } from "../../errors/failures.ts";
import { LinkedSet } from "../../kernel/linked_set.ts";
import type { HookContext } from "../../types/bean.ts";
import { hasLookalike } from "./keys.ts";
import { Tenant } from "./tenant.ts";

export interface PoolOptions {
  readonly keyName: string;
  readonly idleMillis: number;
  readonly max: number;
}

/**
 * The milliseconds to wait for a slow release or an aborted build, before another place is freed for a queued
 * tenant.
 */
const PLACE_WAIT_MILLIS = 1000;

/** The tenants of one `Bean.per` in one app. It decides which tenants exist, and when each may be built. */
export class Pool {
  /** For each key, the tenant that the next scope will get. */
  readonly #current = new Map<unknown, Tenant>();
  /** The tenants that wait for a place, in order of arrival. */
  readonly #queue = new Set<Tenant>();
  /** The tenants that count towards `max`. */
  readonly #places = new Set<Tenant>();
  /** The tenants in `#places` that are retired. */
  readonly #retired = new Set<Tenant>();
  /** The tenants in `#places` that are open and unused, the longest unused first. */
  readonly #idle = new LinkedSet<Tenant>();
  #clearIdleTimer: (() => void) | undefined;
  #hasWarned = false;
  #isAdmitting = false;

  constructor(readonly slot: Slot, readonly options: PoolOptions) {}

  /** The value for `key`, or an Effect of it. The scope keeps the tenant until the cleanups of `ctx` run. */
  acquire(key: unknown, scope: ScopeContainer, ctx: HookContext): unknown {
    const known = this.#current.get(key);
    // A replacement may have released the instance, and the pool is notified only a microtask later.
    if (known?.state === "open" && !known.instance!.isReady) known.retire("disuse");
    const tenant = this.#current.get(key) ?? this.#enqueue(key);
    const reference = tenant.addReference(scope);
    this.#idle.delete(tenant);
    ctx.defer(() => tenant.removeReference(reference));
    if (tenant !== known) this.#makeRoomFor(tenant);
    const value = tenant.instance?.value;
    return tenant.isRunning && !Effect.isEffect(value) ? value : this.#whenRunning(tenant);
  }

  evict(key: unknown): boolean {
    const tenant = this.#current.get(key);
    if (tenant === undefined || tenant.state === "queued") return false;
    tenant.retire("eviction");
    return true;
  }

  #whenRunning(tenant: Tenant): Effect.Effect<unknown, unknown> {
    // The instance may have been stopped while it was idle, or may be waiting for its restart.
    if (tenant.state === "open" && !tenant.isRunning) tenant.prepare();
    const isSettled = (): boolean => tenant.state !== "queued" && tenant.state !== "preparing";
    return Effect.flatMap(tenant.until(isSettled), () => {
      if (tenant.isRunning) return Effect.succeed(tenant.instance!.value);
      if (tenant.error) return Effect.fail(tenant.takeError());
      if (tenant.state === "open" && tenant.instance!.isReady) return this.#whenRunning(tenant);
      const { name } = this.slot.definition;
      return Effect.fail(new ClosedError(`Cannot get ${quote(name)}: its instance has been released`, name));
    });
  }

  #enqueue(key: unknown): Tenant {
    const { keyName, max } = this.options;
    const { definition: { name }, home: { env } } = this.slot;
    const leaving = [...this.#retired].filter(isLeaving).length;
    if (this.#places.size + this.#queue.size - this.#idle.size - leaving >= max) {
      throw new QuotaExceededError(
        `Cannot build ${quote(name)} for another ${quote(keyName)}: all of its instances are in use, ` +
          `and "max" is ${max}. Raise that, or try again later`,
      );
    }
    if (!this.#hasWarned && hasLookalike(key, this.#current.keys())) {
      this.#hasWarned = true;
      env.warn(name, lookalikeWarning(keyName));
    }
    const tenant = new Tenant(this.slot, keyName, key, this.#onChange);
    this.#current.set(key, tenant);
    this.#queue.add(tenant);
    return tenant;
  }

  /** Retires the longest idle tenant if `tenant` needs its place. If that release is slow, retires the next one too. */
  #makeRoomFor(tenant: Tenant, hasWaited = false): void {
    const { timers } = this.slot.home.env;
    this.#admit();
    if (tenant.state !== "queued") return;
    // If an old tenant with the same key is leaving, its place is enough: the new tenant must wait for it anyway.
    const needsPlace = this.#places.size + this.#queue.size > this.options.max &&
      !this.#hasPredecessor(tenant);
    if (needsPlace && (!hasWaited || this.#places.size >= this.options.max)) {
      this.#idle.first?.retire("disuse");
    }
    if (tenant.state !== "queued") return;
    const clearTimer = timers.after(PLACE_WAIT_MILLIS, () => this.#makeRoomFor(tenant, true));
    tenant.when(() => tenant.state !== "queued", clearTimer);
  }

  /** Builds each queued tenant for which there is a place. A synchronous build can call this method again. */
  #admit(): void {
    if (this.#isAdmitting) return;
    this.#isAdmitting = true;
    const mayBuild = (tenant: Tenant): boolean => !this.#hasPredecessor(tenant);
    while (this.#queue.size > 0 && this.#places.size < this.options.max) {
      const tenant = [...this.#queue].find(mayBuild);
      if (tenant === undefined) break;
      this.#queue.delete(tenant);
      this.#places.add(tenant);
      tenant.prepare();
    }
    this.#isAdmitting = false;
  }

  /** Whether an older instance for the same key must be released first, because both may need the same file or lock. */
  #hasPredecessor({ key }: Tenant): boolean {
    // `includes` compares as a `Map` does.
    for (const other of this.#retired) if (isLeaving(other) && [other.key].includes(key)) return true;
    return false;
  }

  #onChange = (tenant: Tenant): void => {
    const { state, key, retiredBy, isInUse } = tenant;
    this.#idle.delete(tenant);
    const hasLeft = state === "gone" || state === "abandoned";
    if ((retiredBy || hasLeft) && this.#current.get(key) === tenant) this.#current.delete(key);
    if (state === "gone") tenant.slot.history.remove();
    if (hasLeft) this.#vacate(tenant);
    else if (retiredBy && this.#places.has(tenant)) {
      this.#retired.add(tenant);
      if (state === "preparing" && !isInUse) this.#limitWaitFor(tenant);
    } else if (state === "open" && !isInUse) this.#idle.add(tenant);
    if (this.#idle.isEmpty ? state === "gone" : this.#clearIdleTimer === undefined) this.#watchIdle();
  };

  #vacate(tenant: Tenant): void {
    this.#queue.delete(tenant);
    this.#places.delete(tenant);
    this.#retired.delete(tenant);
    this.#admit();
  }

  /**
   * An aborted build may ignore its signal. It is still rolled back, but it loses its place after
   * `PLACE_WAIT_MILLIS`.
   */
  #limitWaitFor(tenant: Tenant): void {
    const clearTimer = this.slot.home.env.timers.after(PLACE_WAIT_MILLIS, () => this.#vacate(tenant));
    tenant.when(() => tenant.state === "gone", clearTimer);
  }

  /**
   * Sets the pool's only idle timer, for the longest idle tenant. Requests do not reset the timer, which is
   * cheaper.
   */
  #watchIdle(): void {
    const { env } = this.slot.home;
    const left = ({ idleSince }: Tenant): number => idleSince + this.options.idleMillis - env.now();
    const oldest = this.#idle.first;
    this.#clearIdleTimer?.();
    const retireExpired = (): void => {
      while (this.#idle.first && left(this.#idle.first) <= 0) this.#idle.first.retire("disuse");
      this.#watchIdle();
    };
    // An idle tenant must not keep the process alive.
    this.#clearIdleTimer = oldest && env.timers.after(left(oldest), retireExpired, "unref");
  }
}

/** Whether a retired tenant will free its place within a deadline. An evicted tenant stays while it is in use. */
const isLeaving = ({ retiredBy, isInUse }: Tenant): boolean => retiredBy !== "eviction" || !isInUse;

const lookalikeWarning = (keyName: string): string =>
  `two values of ${
    quote(keyName)
  } are different objects with the same contents, so each has its own instance. ` +
  `Keys are compared as a Map compares them: use a string or a number, such as the tenant's id`;
