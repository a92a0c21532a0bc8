import * as Context from "effect/Context";
import type * as Tracer from "effect/Tracer";
import { type Definition, type Deps, isStartable } from "../1_definitions/definition.ts";
import type { Attempt } from "./attempt.ts";
import type { Call } from "./call.ts";
import type { Container, Slot, Wanted } from "./container.ts";
import type { Setback } from "./failures.ts";
import { Watched } from "./fibers.ts";
import type { Group } from "./group.ts";
import { emptyList } from "./roster.ts";
import type { Task } from "./walk.ts";

/** Whatever runs hooks, one at a time: a bean, or a chore such as a listener. */
export class Actor extends Watched {
  call: Call | undefined;
  span: Tracer.Span | undefined;
  /** Those whose cleanups run inside its own. While one is under a deadline, its own deadline waits. */
  delegates: readonly Actor[] | undefined;

  /** The builds that its hooks have asked for. */
  requests: Set<Attempt> | undefined;

  constructor(readonly name: string, readonly container: Container) {
    super();
  }

  /** Whether its hooks may go on after they return. */
  get mayWait(): boolean {
    return false;
  }

  noteRun(_waited: boolean): void {}

  get phase(): number {
    return 0;
  }

  /** The services of the Effects that it runs. */
  services(): Context.Context<never> {
    return this.container.app.context;
  }
}

/** One value of a bean, from before its `acquire` until after its release. */
export class Instance extends Actor {
  readonly definition: Definition;
  /** The instance that it was made for and shares the fate of. Itself, unless it is a transient or a guest. */
  readonly owner: Instance;
  /** First one for each of the definition's needs, then any that only order it. */
  readonly needs: Instance[] = emptyList();
  state: "claimed" | "ready" | "releasing" | "released" = "claimed";
  /** Whether it ever became ready, so that `value` may be handed out. */
  exposed = false;
  raw: unknown;
  /** What others see: `raw`, after the processors. */
  value: unknown;
  deps: Deps | undefined;
  /** What ends with its release. */
  life: Group | undefined;
  /** What ends with its stop. It is there from the moment its start begins, even if that fails. */
  run: Group | undefined;
  motion: "stopped" | "starting" | "running" | "stopping" = "stopped";
  /** The resources that were passed to `ctx.use`. */
  used: Set<unknown> | undefined;
  /** Its entry in the family's `owned`. */
  claim: object | undefined;
  /** Those of `needs` that its hooks fetched. They order it, but move no phase. */
  lookups: Set<Instance> | undefined;
  /** Why its value may never be freed. */
  doubt: string | undefined;
  /** How far its construction has got. */
  progress: "waiting" | "begun" | "over" = "waiting";
  /** For a layer: the beans that are composed inside it. */
  guests: Instance[] | undefined;
  /** The attempt that is building it. */
  attempt: Attempt | undefined;
  /** Why it was not built, for those who waited. */
  setback: Setback | undefined;
  /** For a bean inside a layer: the services that the layer gave it. The layer's scope releases it. */
  guestContext: Context.Context<never> | undefined;
  task: Task<Instance> | undefined;
  previous: Instance | undefined;
  next: Instance | undefined;

  constructor(readonly slot: Slot, container: Container, consumer?: Instance) {
    super(slot.definition.name, container);
    this.definition = slot.definition;
    this.owner = consumer?.owner ?? this;
  }

  override get mayWait(): boolean {
    return this.slot.plainRuns < 16;
  }

  override noteRun(waited: boolean): void {
    this.slot.plainRuns += waited ? -Infinity : 1;
  }

  get rank(): number {
    return this.slot.rank;
  }

  override get phase(): number {
    return this.slot.phase;
  }

  get wanted(): Wanted {
    return this.container.exceptions?.get(this.owner.slot) ?? this.container.wanted;
  }

  isCoveredBy(wanted: Wanted): boolean {
    return isStartable(this.definition) &&
      (wanted === "all" || (wanted === "auto" && this.definition.autoStart));
  }

  get shouldRun(): boolean {
    return this.isCoveredBy(this.wanted);
  }

  override services(): Context.Context<never> {
    return this.definition.needs.reduce<Context.Context<never>>(
      (context, key, index) => Context.add(context, key, this.needs[index].value),
      this.guestContext ?? super.services(),
    );
  }
}

export const needsOf = (instance: Instance): readonly Instance[] => instance.needs;

export const declaredNeedsOf = ({ needs, lookups }: Instance): readonly Instance[] =>
  lookups ? needs.filter((need) => !lookups.has(need)) : needs;

/** An instance for a value that the container neither builds nor releases. */
export function given(slot: Slot, container: Container, value: unknown): Instance {
  const instance = new Instance(slot, container);
  instance.state = "ready";
  instance.exposed = true;
  instance.raw = instance.value = value;
  return instance;
}
