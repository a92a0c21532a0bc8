import * as Context from "effect/Context";
import { type Definition, definition } from "../bean/definition.ts";
import type { Need } from "../bean/needs.ts";
import { phaseOf } from "../bean/settings.ts";
import type { Step } from "../errors/errors.ts";
import { type Graph, type Outside, SERVICE } from "../graph/wiring.ts";
import { History } from "./history.ts";
import { givenInstance } from "./instance.ts";
import type { AppContainer, Extension, Instance, Lock, Slot } from "./model.ts";

/** After this many runs that were all over at once, a hook is no longer followed across waits. */
const PLAIN_RUNS = 16;

const NO_EXTENSIONS: readonly Extension[] = [];

class SlotRecord implements Slot {
  phase = 0;
  extensions: readonly Extension[] = NO_EXTENSIONS;
  lock: Lock | undefined;
  /** For each step, how many of its runs were over at once. */
  #plainRuns: Partial<Record<Step, number>> | undefined;
  #hadResource: boolean | undefined;

  constructor(
    readonly home: AppContainer,
    public definition: Definition,
    readonly rank: number,
    readonly scopedBy: string | undefined,
    readonly history: History | undefined,
  ) {}

  get mayHoldResource(): boolean {
    return this.#hadResource !== false;
  }

  slotOf({ name, inherited }: Need): Slot | undefined {
    return (inherited ? this.home.parent : this.home)?.lookup(name);
  }

  redefine(definition: Definition, phase: number): void {
    const { features, env } = this.home;
    this.definition = definition;
    this.phase = phase;
    const extensions = features.extensions.filter((each) => each.appliesTo(definition, env.settings));
    this.extensions = extensions.length > 0 ? extensions : NO_EXTENSIONS;
    this.#plainRuns = undefined;
    this.#hadResource = undefined;
    this.history?.noteDefinition(definition, phase);
  }

  setLock(lock: Lock | undefined): void {
    this.lock = lock;
    this.home.changed();
  }

  mayWait(step: Step): boolean {
    return (this.#plainRuns?.[step] ?? 0) < PLAIN_RUNS;
  }

  noteHook(step: Step, waited: boolean): void {
    if (this.definition.lifetime === "singleton") return;
    const runs = this.#plainRuns ??= {};
    if (waited) runs[step] = -Infinity;
    else if (this.mayWait(step)) runs[step] = (runs[step] ?? 0) + 1;
  }

  noteValue(isResource: boolean): void {
    this.#hadResource ||= isResource;
  }
}

/** A slot that the app builds. The caller decides whether a name leads to it, and whether a report shows it. */
export function makeSlot(home: AppContainer, bean: Definition, rank: number, scopedBy?: string): Slot {
  const slot = new SlotRecord(home, bean, rank, scopedBy, new History(bean.name));
  slot.redefine(bean, phaseOf(home.env.settings, bean));
  return slot;
}

export function install(app: AppContainer, bean: Definition, scopedBy?: string): Slot {
  const slot = makeSlot(app, bean, app.slots.size, scopedBy);
  app.register(slot);
  app.env.histories.push(slot.history!);
  return slot;
}

/** An input that the app or a parent already declares keeps its slot, so that one value serves all its users. */
export const isKnownInput = (app: AppContainer, bean: Definition): boolean =>
  bean.kind === "input" && app.lookup(bean.name)?.definition.kind === "input";

/** An instance for an Effect service. */
export function serviceInstance(home: AppContainer, name: string, value: unknown): Instance {
  return givenInstance(
    new SlotRecord(home, definition(name, { kind: "value" }), 0, undefined, undefined),
    home,
    value,
  );
}

const placeholders = new WeakMap<AppContainer, Instance>();

/** Stands for a need that nothing meets, or that a provider will. */
export function absentInstance(home: AppContainer): Instance {
  if (!placeholders.has(home)) {
    const slot = new SlotRecord(home, definition("nothing", { kind: "value" }), 0, undefined, undefined);
    placeholders.set(home, givenInstance(slot, home, undefined, "absent"));
  }
  return placeholders.get(home)!;
}

/** Makes an instance that was not built from the app's list visible by its name. */
export function expose(app: AppContainer, instance: Instance): void {
  app.register(instance.slot);
  app.setLive(instance);
  app.revise();
}

/** Meets, from the app's Effect context, those needs of `beans` that no bean meets. */
export function exposeServices(app: AppContainer, beans: Iterable<Definition>): void {
  const { context } = app.env;
  for (const bean of beans) {
    for (let index = 0; index < bean.needs.length; index++) {
      const { key, name } = bean.needs[index];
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
