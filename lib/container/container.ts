import { quote } from "../errors/describe.ts";
import { ClosedError, type Failure } from "../errors/errors.ts";
import type { AnyExit } from "../kernel/call.ts";
import { LinkedSet } from "../kernel/linked_set.ts";
import { Observable } from "../kernel/state.ts";
import type { AppContainer, Attempt, Container, Instance, Slot } from "./model.ts";

/** Which beans should be running: none, those with `autoStart`, or all. */
export type StartLevel = "none" | "auto" | "all";

export interface StartTarget {
  readonly level: StartLevel;
  /** The level of the last start of the whole container. */
  readonly covered: StartLevel;
  /** The beans that were started or stopped by key after the last start or stop of the whole container. */
  readonly exceptions?: ReadonlyMap<Slot, StartLevel>;
}

/** How an app, a scope or one stop ends, and where the failures of its cleanups go. */
export interface Ending {
  readonly exit: AnyExit | undefined;
  readonly failures: Failure[];
}

/** The base class of apps and scopes, which are built, started and closed by the same code. */
export abstract class InstanceOwner extends Observable implements Ending {
  /** The instances that this container must release. A bean comes before the transients that were made for it. */
  readonly instances: LinkedSet<Instance> = new LinkedSet();
  readonly attempts: LinkedSet<Attempt> = new LinkedSet();
  readonly failures: Failure[] = [];
  exit: AnyExit | undefined;
  /**
   * What new work is allowed. A close first limits it to scopes opened inside other scopes, and then allows no
   * builds.
   */
  admits: "all" | "nested" | "nothing" = "all";
  /** Increases whenever a value is published or released, so that caches can tell that they are stale. */
  revision = 0;
  #live: Map<Slot, Instance> | undefined;

  constructor(public target: StartTarget) {
    super();
  }

  /** The singleton or scoped instance that this container has, or is building, for `slot`. */
  live(slot: Slot): Instance | undefined {
    return this.#live?.get(slot);
  }

  setLive(instance: Instance): void {
    (this.#live ??= new Map()).set(instance.slot, instance);
  }

  unsetLive(instance: Instance): void {
    if (this.live(instance.slot) === instance) this.#live!.delete(instance.slot);
  }

  revise(): void {
    this.revision++;
  }

  aimAt(target: StartTarget): void {
    this.target = target;
    this.changed();
  }

  admitOnly(what: "nested" | "nothing"): void {
    if (this.admits !== "nothing") this.admits = what;
  }

  protected forgetLive(): void {
    this.#live = undefined;
  }
}

/** The instance of `slot` as seen from `container`, if one exists or is being built. */
export function liveIn(container: Container, slot: Slot): Instance | undefined {
  return (slot.definition.lifetime === "singleton" ? slot.home : container).live(slot);
}

const ABORTED = "its scope was aborted, because it outlasted a deadline of a close, a drain, a replacement " +
  "or a job, or because its signal aborted";

export function tooLate(container: Container, name: string): ClosedError {
  const { app, kind, state } = container;
  const reason = kind === "app"
    ? app.root.closeReason
    : container.outcome.isAborted && state !== "closed" && ABORTED;
  if (reason) return new ClosedError(`Cannot get ${quote(name)}: ${reason}`, name);
  return new ClosedError(
    state === "closed"
      ? `Cannot get ${quote(name)}: the ${kind} is closed. Finish using beans before it closes`
      : `Cannot build ${quote(name)}: the ${kind} has begun to release its beans. ` +
        `Declare it in "needs", or do the work in "stop"`,
    name,
  );
}

/** Whether `outer` is `inner`, or an app that contains `inner`. */
export function encloses(outer: Container, inner: Container): boolean {
  let app: AppContainer | undefined = inner.app;
  while (app && app !== outer) app = app.parent;
  return app !== undefined || outer === inner;
}
