import { quote } from "../errors/describe.ts";
import { ClosedError, type Failure } from "../errors/errors.ts";
import { LinkedSet } from "../kernel/linked_set.ts";
import { Observable } from "../kernel/state.ts";
import type { AppContainer, Attempt, Container, Instance, Slot, StartTarget } from "./model.ts";

/** What an app and a scope have in common. */
export abstract class InstanceOwner extends Observable {
  readonly instances: LinkedSet<Instance> = new LinkedSet();
  readonly attempts: LinkedSet<Attempt> = new LinkedSet();
  readonly failures: Failure[] = [];
  admits: Container["admits"] = "all";
  revision = 0;
  #live: Map<Slot, Instance> | undefined;

  constructor(public target: StartTarget) {
    super();
  }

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

export function tooLate({ kind, state }: Container, name: string): ClosedError {
  return new ClosedError(
    state === "closed"
      ? `Cannot get ${quote(name)}: the ${kind} is closed. Finish using beans before it closes`
      : `Cannot build ${quote(name)}: the ${kind} has begun to release its beans. ` +
        `Declare it in "needs", or do the work in "stop"`,
    name,
  );
}

/** Whether `outer` is `inner`, or an app that it is in. */
export function encloses(outer: Container, inner: Container): boolean {
  let app: AppContainer | undefined = inner.app;
  while (app && app !== outer) app = app.parent;
  return app !== undefined || outer === inner;
}
