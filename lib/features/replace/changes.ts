import type { Definition } from "../../bean/definition.ts";
import { phaseOf } from "../../bean/settings.ts";
import type { AppContainer, Slot } from "../../container/model.ts";
import { exposeServices, install, isKnownInput, outsideOfOwn } from "../../container/slot.ts";
import { quote } from "../../errors/describe.ts";
import { WiringError } from "../../errors/errors.ts";
import { overParent } from "../../graph/decorators.ts";
import { groupDefinition, groupsOf, inPlaceOf } from "../../graph/groups.ts";
import { checkWiring } from "../../graph/wiring.ts";

export type Changes = ReadonlyMap<Slot, readonly [bean: Definition, phase: number]>;

/** Checks the graph as it will be after the replacement, before any bean is stopped. */
export function planChanges(app: AppContainer, given: readonly Definition[], action: string): Changes {
  const problems = given.flatMap((bean) => refusalOf(app, bean, bean === given[0]) ?? []);
  const graph = new Map<string, Definition>();
  for (const [name, slot] of app.slots) if (slot.history) graph.set(name, slot.definition);
  const inParent = (name: string): boolean => app.parent?.lookup(name) !== undefined;
  const beans = given.map((bean) => inPlaceOf(graph.get(bean.name), overParent(bean, inParent)));
  for (const bean of beans) graph.set(bean.name, bean);

  const outside = outsideOfOwn(app, graph);
  // A replacement stays in the old bean's groups, so a group has changed only if it is new or has more members.
  const listed = [...graph.values()].filter(({ kind }) => kind !== "group");
  for (const group of groupsOf(listed, outside, app.parent !== undefined)) {
    if (graph.get(group.name)?.needs.length === group.needs.length) continue;
    beans.push(group);
    graph.set(group.name, group);
  }
  checkWiring(graph, outside, problems);
  for (const child of beans.some(({ when }) => when) ? app.family().slice(1) : []) {
    const own = new Map([...child.slots].map(([name, slot]) => [name, slot.definition]));
    const above = outsideOfOwn(child, own);
    checkWiring(
      own,
      (name) => above(name) === app.slots.get(name) ? { definition: graph.get(name) } : above(name),
      problems,
    );
  }
  if (problems.length > 0) throw new WiringError(action, problems);

  const changes = new Map<Slot, readonly [Definition, number]>();
  for (const bean of beans) {
    if (isKnownInput(app, bean)) continue;
    const slot = app.slots.get(bean.name) ??
      install(app, bean.kind === "group" ? groupDefinition(bean.key!, []) : bean);
    changes.set(slot, [bean, phaseOf(app.env.settings, bean)]);
  }
  exposeServices(app, beans);
  return changes;
}

/** Why this bean cannot be replaced, if it cannot. The parts and inputs that come with a bean may be new to the app. */
function refusalOf(
  app: AppContainer,
  { name, kind, lifetime }: Definition,
  isMain: boolean,
): string | undefined {
  const old = app.slots.get(name);
  if (old === undefined) {
    if (kind === "part" || (kind === "input" && !isMain)) return undefined;
    return `${quote(name)} is not one of this app's own beans. Call replace on the app that lists it`;
  }
  if (old.history === undefined || app.live(old)?.context) {
    return `${quote(name)} comes from a plain layer, which cannot be rebuilt. List it as a bean`;
  }
  if (old.definition.lifetime !== lifetime) {
    return `${quote(name)} is ${old.definition.lifetime}, and its replacement must be too`;
  }
}
