import * as Effect from "effect/Effect";
import type { ScopeContainer, Slot } from "../../container/model.ts";
import { quote } from "../../errors/describe.ts";
import { ClosedError } from "../../errors/errors.ts";
import { LinkedSet } from "../../kernel/linked_set.ts";
import type { HookContext } from "../../types/bean.ts";
import { hasLookalike } from "./keys.ts";
import { Tenant } from "./tenant.ts";

export interface PoolOptions {
  readonly keyName: string;
  readonly idleMillis: number;
  readonly max: number;
}

/** How long a queued tenant waits for a release or an aborted build before it looks for another place. */
const PATIENCE = 1000;

/** The tenants of one `Bean.per` in one app. It decides which tenants exist, and when each may be built. */
export class Pool {
  /** The tenant that the next scope with this key will get. */
  readonly #current = new Map<unknown, Tenant>();
  /** The tenants that wait for a place, in order of arrival. */
  readonly #queue = new Set<Tenant>();
  /** The tenants that count towards `max`. */
  readonly #places = new Set<Tenant>();
  /** Those of them that are retired. */
  readonly #retired = new Set<Tenant>();
  /** Those of them that are open and unused, the longest unused first. */
  readonly #idle = new LinkedSet<Tenant>();
  #clearIdleTimer: (() => void) | undefined;
  #hasWarned = false;
  #isAdmitting = false;

  constructor(readonly slot: Slot, readonly options: PoolOptions) {}

  /** The value for `key`, or an Effect of it. The scope keeps the tenant until the cleanups of `ctx` run. */
  acquire(key: unknown, scope: ScopeContainer, ctx: HookContext): unknown {
    const known = this.#current.get(key);
    // The pool hears only a moment later that a replacement has released a tenant.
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
      throw new Error(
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

  /** Retires the tenant that has been idle longest, if that is needed. If its release is slow, the next follows. */
  #makeRoomFor(tenant: Tenant, hasWaited = false): void {
    const { timers } = this.slot.home.env;
    this.#admit();
    if (tenant.state !== "queued") return;
    // A place that the same key is leaving will do, since the tenant has to wait for that one in any case.
    const needsPlace = this.#places.size + this.#queue.size > this.options.max &&
      !this.#hasPredecessor(tenant);
    if (needsPlace && (!hasWaited || this.#places.size >= this.options.max)) {
      this.#idle.first?.retire("disuse");
    }
    if (tenant.state !== "queued") return;
    const clearTimer = timers.after(PATIENCE, () => this.#makeRoomFor(tenant, true));
    tenant.when(() => tenant.state !== "queued", clearTimer);
  }

  /** Builds each queued tenant for which there is a place. A build can end at once, and so come back here. */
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

  /** Whether an earlier instance for the same key must go first, since both may want one file or lock. */
  #hasPredecessor({ key }: Tenant): boolean {
    for (const other of this.#retired) if (isLeaving(other) && [other.key].includes(key)) return true;
    return false;
  }

  #onChange = (tenant: Tenant): void => {
    const { state, key, retiredBy, isInUse } = tenant;
    this.#idle.delete(tenant);
    if ((retiredBy || state === "gone") && this.#current.get(key) === tenant) this.#current.delete(key);
    if (state === "gone") {
      tenant.slot.history.remove();
      this.#vacate(tenant);
    } else if (retiredBy && this.#places.has(tenant)) {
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

  /** An aborted build may ignore its signal. It is still rolled back, but it does not keep its place that long. */
  #limitWaitFor(tenant: Tenant): void {
    const clearTimer = this.slot.home.env.timers.after(PATIENCE, () => this.#vacate(tenant));
    tenant.when(() => tenant.state === "gone", clearTimer);
  }

  /** Sets the one timer, for the tenant that has been idle longest. A request does not touch that timer. */
  #watchIdle(): void {
    const { env } = this.slot.home;
    const left = ({ idleSince }: Tenant): number => idleSince + this.options.idleMillis - env.now();
    const oldest = this.#idle.first;
    this.#clearIdleTimer?.();
    const retireExpired = (): void => {
      while (this.#idle.first && left(this.#idle.first) <= 0) this.#idle.first.retire("disuse");
      this.#watchIdle();
    };
    // An idle tenant is no reason for a finished program to stay.
    this.#clearIdleTimer = oldest && env.timers.after(left(oldest), retireExpired, "unref");
  }
}

/** Whether a retired tenant will free its place within a deadline. One that was evicted stays while it is in use. */
const isLeaving = ({ retiredBy, isInUse }: Tenant): boolean => retiredBy !== "eviction" || !isInUse;

const lookalikeWarning = (keyName: string): string =>
  `two values of ${
    quote(keyName)
  } are different objects with the same contents, so each has its own instance. ` +
  `Keys are compared as a Map compares them: use a string or a number, such as the tenant's id`;
