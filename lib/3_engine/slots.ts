import * as Context from "effect/Context";
import { type Definition, definition } from "../1_definitions/definition.ts";
import { phaseOf } from "../1_definitions/settings.ts";
import type { Outsider } from "../2_graph/wiring.ts";
import type { AppContainer, Slot } from "./container.ts";
import { given, type Instance } from "./instance.ts";
import type { History } from "./observe.ts";

/** A slot that the app builds and reports on. The caller decides whether a name leads to it. */
export function ownSlot(home: AppContainer, bean: Definition, rank: number): Slot {
  const history: History = { name: bean.name, phase: 0, needs: [], state: "unbuilt", steps: [] };
  const slot = {
    definition: bean,
    phase: 0,
    scopedBy: undefined,
    home,
    rank,
    history,
    swap: undefined,
    plainRuns: 0,
    makesResource: undefined,
  };
  define(slot, bean, phaseOf(home.settings, bean));
  return slot;
}

export function define(slot: Slot, bean: Definition, phase: number): void {
  slot.definition = bean;
  slot.plainRuns = 0;
  slot.makesResource = undefined;
  slot.history!.phase = slot.phase = phase;
  slot.history!.needs = bean.needs.map(({ key }) => key);
}

/** An input that the app or a parent already declares keeps its slot, so that one value serves all its users. */
export const isKnownInput = (app: AppContainer, bean: Definition): boolean =>
  bean.kind === "input" && app.lookup(bean.name)?.definition.kind === "input";

export function install(app: AppContainer, bean: Definition): Slot {
  const slot = ownSlot(app, bean, app.slots.size);
  app.slots.set(bean.name, slot);
  app.histories.push(slot.history!);
  return slot;
}

/** An instance for an Effect service. Through `needs` it orders its users after the beans that it was made from. */
export function service(
  home: AppContainer,
  name: string,
  value: unknown,
  needs: readonly Instance[] = [],
): Instance {
  const bean = definition(name, { kind: "value" });
  const slot = {
    definition: bean,
    phase: 0,
    scopedBy: undefined,
    home,
    rank: 0,
    history: undefined,
    swap: undefined,
    plainRuns: 0,
    makesResource: undefined,
  };
  const instance = given(slot, home, value);
  instance.needs.push(...needs);
  return instance;
}

export function publish(app: AppContainer, instance: Instance): void {
  app.slots.set(instance.name, instance.slot);
  app.live.set(instance.slot, instance);
}

/** Meets, from the app's Effect context, those needs of `beans` that no bean meets. */
export function publishServices(app: AppContainer, beans: Iterable<Definition>): void {
  const services = app.context.mapUnsafe;
  for (const bean of beans) {
    for (const key of bean.needs) {
      if (!(services.has(key.key) || Context.isReference(key)) || app.lookup(key.key)) continue;
      publish(app, service(app, key.key, Context.getUnsafe(app.context, key)));
    }
  }
}

/** What the wiring check can see beyond a list: the slots of `app`, then the services of `context`. */
export function outsideOf(
  app: AppContainer | undefined,
  context: Context.Context<never>,
): (name: string) => Outsider | undefined {
  return (name) => {
    const slot = app?.lookup(name);
    // Whether a service comes from a shared bean shows only once there is a value.
    if (slot) {
      return { shared: slot.definition.shared || slot.history === undefined, scopedBy: slot.scopedBy };
    }
    return context.mapUnsafe.has(name) ? { shared: true, scopedBy: undefined } : undefined;
  };
}

/** The app's Effect context, with every built singleton that it can see. */
export function servicesOf(app: AppContainer): Context.Context<never> {
  const line: AppContainer[] = [];
  for (let each: AppContainer | undefined = app; each; each = each.parent) line.push(each);
  return line.reduceRight(withSingletons, app.root.context);
}

function withSingletons(base: Context.Context<never>, app: AppContainer): Context.Context<never> {
  if (app.services?.base !== base) {
    const services = new Map(base.mapUnsafe);
    if (app.parent) {
      for (const [name, value] of app.context.mapUnsafe) {
        if (app.parent.context.mapUnsafe.get(name) !== value) services.set(name, value);
      }
    }
    for (const [name, slot] of app.slots) {
      const instance = app.live.get(slot);
      if (instance?.exposed) services.set(name, instance.value);
      else services.delete(name);
    }
    app.services = { base, all: Context.makeUnsafe(services) };
  }
  return app.services.all;
}
