import * as Context from "effect/Context";
import { type Definition, definition } from "../bean/definition.ts";
import type { Need } from "../bean/needs.ts";
import { phaseOf } from "../bean/settings.ts";
import { dependenciesFirst } from "../graph/order.ts";
import { type Graph, type Outside, SERVICE } from "../graph/wiring.ts";
import { History } from "./history.ts";
import { givenInstance } from "./instance.ts";
import type { AppContainer, Extension, Instance, Lock, Slot, StartLevel } from "./model.ts";

/** A key's place in an app. It outlives the instances that are built for it. */
export class SlotRecord {
  phase = 0;
  extensions: readonly Extension[] = [];
  /**
   * For a slot that a feature makes at run time, such as a tenant's: the slot of the listed bean that it belongs
   * to.
   */
  readonly parent: Slot | undefined;
  /** For a slot with a `parent`: the text that identifies it in errors and reports. */
  readonly keyText: string | undefined;
  /** Whether this bean replaces another, through an override, `app.replace` or a child app's list. */
  isSubstitute = false;
  #lock: Lock | undefined;

  constructor(
    /** The app in which the bean's needs are looked up. This app also owns the instance of a singleton. */
    readonly home: AppContainer,
    public definition: Definition,
    /** The bean's position in the list. A negative rank is built before the listed beans, and released after them. */
    readonly rank = 0,
    /** Absent for an Effect service, which the app does not build. */
    readonly history?: History,
  ) {}

  get lock(): Lock | undefined {
    return this.#lock;
  }

  /** A subclass can override this to decide whether its instance runs, whatever the app wants. */
  get startLevel(): StartLevel | undefined {
    return undefined;
  }

  /** This bean's name if it is scoped, or else the name of a scoped bean that it needs through transient beans. */
  get scopedBy(): string | undefined {
    const beyond = (slot: Slot): Slot[] =>
      slot.definition.lifetime !== "transient"
        ? []
        : slot.definition.needs.flatMap((need) => need.kind !== "provider" && slot.slotOf(need) || []);
    const reached = dependenciesFirst<Slot>([this], beyond);
    return reached.find(({ definition }) => definition.lifetime === "scoped")?.definition.name;
  }

  slotOf({ name, inherited }: Need): Slot | undefined {
    return (inherited ? this.home.parent : this.home)?.lookup(name);
  }

  redefine(definition: Definition, phase: number): void {
    const { features, env } = this.home;
    this.definition = definition;
    this.phase = phase;
    this.extensions = features.extensions.filter((each) => each.appliesTo!(definition, env.settings));
    this.history?.noteDefinition(definition, phase);
  }

  markAsSubstitute(): void {
    this.isSubstitute = true;
  }

  setLock(lock: Lock | undefined): void {
    this.#lock = lock;
    this.home.changed();
  }
}

/** Makes a slot for a bean that the app builds. Unlike `install`, it does not add the slot to the app or its report. */
export function makeSlot(home: AppContainer, bean: Definition, rank: number): Slot {
  const slot = new SlotRecord(home, bean, rank, new History(bean.name));
  slot.redefine(bean, phaseOf(home.env.settings, bean));
  return slot;
}

export function install(app: AppContainer, bean: Definition): Slot {
  const slot = makeSlot(app, bean, app.slots.size);
  app.slots.set(bean.name, slot);
  app.env.histories.push(slot.history!);
  return slot;
}

/** Whether the app or an ancestor already declares this input. Its slot is then reused, so all users get one value. */
export const isKnownInput = (app: AppContainer, bean: Definition): boolean =>
  bean.kind === "input" && app.lookup(bean.name)?.definition.kind === "input";

/** An instance for an Effect service. */
export function serviceInstance(
  home: AppContainer,
  name: string,
  value: unknown,
  state?: "absent",
): Instance {
  return givenInstance(new SlotRecord(home, definition(name, { kind: "value" })), home, value, state);
}

const placeholders = new WeakMap<AppContainer, Instance>();

/** A placeholder for a need that no bean meets, or that a provider will meet later. */
export function absentInstance(home: AppContainer): Instance {
  if (!placeholders.has(home)) placeholders.set(home, serviceInstance(home, "nothing", undefined, "absent"));
  return placeholders.get(home)!;
}

/** Lets `app` find, by name, an instance that was not built from the app's list. */
export function expose(app: AppContainer, instance: Instance): void {
  app.slots.set(instance.name, instance.slot);
  app.setLive(instance);
  app.revise();
}

/** For each need of `beans` that no bean meets, exposes the matching service of the app's Effect context. */
export function exposeServices(app: AppContainer, beans: Iterable<Definition>): void {
  const { context } = app.env;
  for (const bean of beans) {
    for (const { key, name } of bean.needs) {
      if (!(context.mapUnsafe.has(name) || Context.isReference(key)) || app.lookup(name)) continue;
      expose(app, serviceInstance(app, name, Context.getUnsafe(context, key)));
    }
  }
}

/** The wiring check's lookup for names that are not in the list: first the slots of `app`, then `context`. */
export function outsideOf(app: AppContainer | undefined, context: Context.Context<never>): Outside {
  return (name) => {
    const slot = app?.lookup(name);
    if (slot?.history) return slot;
    return slot || context.mapUnsafe.has(name) ? SERVICE : undefined;
  };
}

/** Like `outsideOf`, for an app whose slots exist already. `graph` has the app's own beans. */
export function outsideOfOwn(app: AppContainer, graph: Graph): Outside {
  const [above, around] = [app.parent, app].map((each) => outsideOf(each, app.env.context));
  return (name) => graph.has(name) ? above(name) : around(name);
}
