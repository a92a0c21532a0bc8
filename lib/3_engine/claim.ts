import { quote } from "../1_definitions/describe.ts";
import { ClosedError, WiringError } from "../1_definitions/errors.ts";
import { notProvided } from "../2_graph/wiring.ts";
import type { Attempt } from "./attempt.ts";
import type { Container, Slot } from "./container.ts";
import { Instance } from "./instance.ts";
import type { Swap } from "./swap.ts";

/** Either the instances that an attempt is now to build, or what it must wait for before it asks again. */
export class Claim {
  readonly roots: Instance[] = [];
  readonly fresh: Instance[] = [];
  /** Instances that another attempt is building. */
  inFlight: Instance[] | undefined;
  /** Lazy singletons that an outer app has yet to build. */
  foreign: Slot[] | undefined;
  swap: Swap | undefined;

  get blocked(): boolean {
    return this.inFlight !== undefined || this.foreign !== undefined || this.swap !== undefined;
  }
}

/** The instance of `slot` as seen from `container`, if one exists or is being built. */
export function liveIn(container: Container, slot: Slot): Instance | undefined {
  return (slot.definition.lifetime === "singleton" ? slot.home : container).live.get(slot);
}

export function tooLate(container: Container, name: string): ClosedError {
  const what = container === container.app ? "app" : "scope";
  return new ClosedError(
    container.state === "closed"
      ? `Cannot get ${quote(name)}: the ${what} is closed. Finish using beans before it closes`
      : `Cannot build ${quote(name)}: the ${what} has begun to release its beans. ` +
        `Declare it in "needs", or do the work in "stop"`,
    name,
  );
}

export const tooLateToWait = (): ClosedError =>
  new ClosedError(
    "Cannot go on waiting for a bean: the app or scope is closing. Finish using beans before it closes",
  );

/**
 * Works out what building `slots` takes, and claims all of it or none. So attempts only ever wait for earlier
 * claims, and cannot deadlock. It throws what refuses the request.
 */
export function claim(slots: readonly Slot[], attempt: Attempt, asker: Container): Claim {
  const result = new Claim();
  const { fresh } = result;
  const { container } = attempt;
  let complete = false;
  try {
    for (const slot of slots) {
      const root = find(result, slot, undefined, attempt, asker);
      if (root) result.roots.push(root);
    }
    for (let index = 0; index < fresh.length; index++) {
      const consumer = fresh[index];
      for (const { key } of consumer.definition.needs) {
        const slot = consumer.slot.home.lookup(key);
        if (!slot) {
          throw new WiringError(`build ${quote(consumer.name)}`, [notProvided(key, [consumer.name])]);
        }
        const need = find(result, slot, consumer, attempt, asker);
        if (need) consumer.needs.push(need);
      }
    }
    complete = !result.blocked;
    return result;
  } finally {
    for (const instance of fresh) {
      if (!complete) container.live.delete(instance.slot);
      else {
        container.instances.add(instance);
        attempt.actors.push(instance);
      }
    }
  }
}

function find(
  result: Claim,
  slot: Slot,
  consumer: Instance | undefined,
  attempt: Attempt,
  asker: Container,
): Instance | undefined {
  const { container } = attempt;
  const { name, lifetime, kind } = slot.definition;
  if (slot.swap?.blocks(asker)) return void (result.swap = slot.swap);

  const live = liveIn(container, slot);
  if (live?.exposed && consumer === undefined) return live;
  if (slot.swap?.stage === "releasing") {
    throw new ClosedError(
      `Cannot build on ${quote(name)}: it is being replaced. Declare it in "needs", or do the work in "stop"`,
      name,
    );
  }
  if (live) {
    if (live.state === "ready" || live.attempt === attempt) return live;
    if (isAbandoned(live)) throw tooLate(live.container, name);
    (result.inFlight ??= []).push(live);
    return live;
  }

  if (lifetime === "scoped" && container === container.app) {
    throw misuse(
      consumer,
      name,
      `is scoped, and there is no scope here. Resolve it from app.withScope((scope) => ...) or app.scope()`,
    );
  }
  if (kind === "input") {
    throw misuse(
      consumer,
      name,
      `is an input that this scope was not given. Open the scope with [Bean.value(${name}, ...)]`,
    );
  }
  if (lifetime === "singleton" && slot.home !== container) return void (result.foreign ??= []).push(slot);
  if (container.admits === "nothing") throw tooLate(container, name);

  const instance = new Instance(slot, container, lifetime === "transient" ? consumer : undefined);
  instance.attempt = attempt;
  if (lifetime !== "transient") container.live.set(slot, instance);
  result.fresh.push(instance);
  return instance;
}

/** Whether an unready instance is not worth waiting for: what is rolling it back may be waiting for the asker. */
export function isAbandoned({ attempt, container }: Instance): boolean {
  return attempt === undefined || container.admits === "nothing" ||
    (attempt.kind === "transition" && attempt.cancelled);
}

function misuse(consumer: Instance | undefined, name: string, problem: string): WiringError {
  const subject = consumer ? `it needs ${quote(name)}, which` : "it";
  return new WiringError(`resolve ${quote(consumer?.name ?? name)}`, [`${subject} ${problem}`]);
}
