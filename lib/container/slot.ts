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
  /** For a slot that a feature makes at run time: the slot of the listed bean that it belongs to. */
  readonly parent: Slot | undefined;
  /** Tells such a slot from the others of its parent, in errors and reports. */
  readonly keyText: string | undefined;
  /** Whether its bean was put in the place of another, by an override, a replacement or a child's list. */
  isSubstitute = false;
  #lock: Lock | undefined;

  constructor(
    /** The app in which its needs are looked up, and which owns it if it is a singleton. */
    readonly home: AppContainer,
    public definition: Definition,
    /** Its place in the list. Below zero it is built before the list, and released after it. */
    readonly rank = 0,
    /** Absent when the value is an Effect service, and so is not the app's to build. */
    readonly history?: History,
  ) {}

  get lock(): Lock | undefined {
    return this.#lock;
  }

  /** A slot that a feature makes may decide for itself whether its instance runs. */
  get startLevel(): StartLevel | undefined {
    return undefined;
  }

  /** The scoped bean that it is, or that it reaches through transients. */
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

/** A slot that the app builds. The caller decides whether a name leads to it, and whether a report shows it. */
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

/** An input that the app or a parent already declares keeps its slot, so that one value serves all its users. */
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

/** Stands for a need that nothing meets, or that a provider will. */
export function absentInstance(home: AppContainer): Instance {
  if (!placeholders.has(home)) placeholders.set(home, serviceInstance(home, "nothing", undefined, "absent"));
  return placeholders.get(home)!;
}

/** Makes an instance that was not built from the app's list visible by its name. */
export function expose(app: AppContainer, instance: Instance): void {
  app.slots.set(instance.name, instance.slot);
  app.setLive(instance);
  app.revise();
}

/** Meets, from the app's Effect context, those needs of `beans` that no bean meets. */
export function exposeServices(app: AppContainer, beans: Iterable<Definition>): void {
  const { context } = app.env;
  for (const bean of beans) {
    for (const { key, name } of bean.needs) {
      if (!(context.mapUnsafe.has(name) || Context.isReference(key)) || app.lookup(name)) continue;
      expose(app, serviceInstance(app, name, Context.getUnsafe(context, key)));
    }
  }
}

/** What the wiring check can see beyond a list: the slots of `app`, then the services of `context`. */
export function outsideOf(app: AppContainer | undefined, context: Context.Context<never>): Outside {
  return (name) => {
    const slot = app?.lookup(name);
    if (slot?.history) return slot;
    return slot || context.mapUnsafe.has(name) ? SERVICE : undefined;
  };
}

/** The same for an app that has its slots already, whose own beans are `graph`. */
export function outsideOfOwn(app: AppContainer, graph: Graph): Outside {
  const [above, around] = [app.parent, app].map((each) => outsideOf(each, app.env.context));
  return (name) => graph.has(name) ? above(name) : around(name);
}
