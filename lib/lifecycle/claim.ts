import { liveIn, tooLate } from "../container/container.ts";
import { InstanceMachine } from "../container/instance.ts";
import type { Attempt, Container, Instance, Lock, Slot } from "../container/model.ts";
import { absentInstance } from "../container/slot.ts";
import { quote } from "../errors/describe.ts";
import { ClosedError, WiringError } from "../errors/errors.ts";
import { notProvided } from "../graph/wiring.ts";
import { emptyList } from "../kernel/linked_set.ts";

/**
 * The instances that an attempt must build in order to get some slots. An attempt claims all of them or none, so it
 * waits only for earlier claims and cannot deadlock with a later one. The constructor throws if the request is
 * refused.
 */
export class Claim {
  /** An instance for each slot that was asked for, unless the claim is blocked. */
  readonly roots: readonly Instance[];
  /** The instances that the attempt is now to build. */
  readonly fresh: Instance[] = emptyList();
  /** Instances that another attempt is building. */
  inFlight: Instance[] | undefined;
  /** Lazy singletons that an outer app has yet to build. */
  foreign: Slot[] | undefined;
  lock: Lock | undefined;

  constructor(slots: readonly Slot[], readonly attempt: Attempt, readonly asker: Container) {
    const { container } = attempt;
    const { fresh } = this;
    let complete = false;
    try {
      this.roots = slots.map((slot) => this.#find(slot, undefined));
      for (const instance of fresh) this.#findNeeds(instance);
      complete = !this.isBlocked;
    } finally {
      for (const instance of fresh) {
        if (complete) container.instances.add(instance);
        else container.unsetLive(instance);
      }
    }
    if (complete) attempt.include(fresh);
  }

  /** Whether the attempt must wait, and then ask again. */
  get isBlocked(): boolean {
    return this.inFlight !== undefined || this.foreign !== undefined || this.lock !== undefined;
  }

  #findNeeds(consumer: Instance): void {
    for (const need of consumer.definition.needs) {
      const slot = need.kind === "provider" ? undefined : consumer.slot.slotOf(need);
      if (!slot && need.kind === "required") {
        throw new WiringError(`build ${quote(consumer.name)}`, [notProvided(need.name, [consumer.name])]);
      }
      const isAbsent = !slot || (need.kind === "optional" && this.#lacksInput(slot));
      consumer.needs.push(isAbsent ? absentInstance(consumer.slot.home) : this.#find(slot, consumer));
    }
  }

  #lacksInput(slot: Slot): boolean {
    const { container } = this.attempt;
    return slot.definition.kind === "input" && container.kind === "scope" && !container.live(slot);
  }

  /** Finds or creates the instance of `slot`. Returns a placeholder if a lock or an outer app blocks the claim. */
  #find(slot: Slot, consumer: Instance | undefined): Instance {
    const { attempt, attempt: { container } } = this;
    const { lock, definition: { name, lifetime, kind } } = slot;
    if (lock?.blocks(this.asker)) {
      this.lock = lock;
      return absentInstance(slot.home);
    }
    const live = liveIn(container, slot);
    if (live?.isPublished && consumer === undefined) return live;
    if (lock?.isReleasing) {
      const advice = `Declare it in "needs", or do the work in "stop"`;
      throw new ClosedError(`Cannot build on ${quote(name)}: it is ${lock.reason}. ${advice}`, name);
    }
    if (live) {
      if (live.isReady || live.attempt === attempt) return live;
      if (isAbandoned(live)) throw tooLate(live.container, name);
      (this.inFlight ??= []).push(live);
      return live;
    }

    if (lifetime === "scoped" && container.kind === "app") {
      const advice = "Resolve it from app.withScope((scope) => ...) or app.scope()";
      throw misuse(consumer, name, `is scoped, and there is no scope here. ${advice}`);
    }
    if (kind === "input") {
      const advice = `Open the scope with [Bean.value(${name}, ...)]`;
      throw misuse(consumer, name, `is an input that this scope was not given. ${advice}`);
    }
    if (lifetime === "singleton" && slot.home !== container) {
      (this.foreign ??= []).push(slot);
      return absentInstance(slot.home);
    }
    if (container.admits === "nothing") throw tooLate(container, name);

    const instance = new InstanceMachine(
      slot,
      container,
      attempt,
      lifetime === "transient" ? consumer : undefined,
    );
    if (lifetime !== "transient") container.setLive(instance);
    this.fresh.push(instance);
    return instance;
  }
}

/**
 * Whether it is unsafe to wait for an instance that is not ready, because its rollback may be waiting for the
 * asker.
 */
export function isAbandoned({ attempt, container }: Instance): boolean {
  return attempt === undefined || container.admits === "nothing" ||
    (attempt.kind === "transition" && attempt.cancelled);
}

function misuse(consumer: Instance | undefined, name: string, problem: string): WiringError {
  const subject = consumer ? `it needs ${quote(name)}, which` : "it";
  return new WiringError(`resolve ${quote(consumer?.name ?? name)}`, [`${subject} ${problem}`]);
}
