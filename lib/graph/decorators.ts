// A bean that needs its own key decorates the bean that it shadows or overrides.

import type { Definition } from "../bean/definition.ts";
import type { Need } from "../bean/needs.ts";
import { inPlaceOf } from "./groups.ts";
import type { Graph } from "./wiring.ts";

const isOwn = (bean: Definition, need: Need): boolean => need.name === bean.name && !bean.shared;

function redirect(bean: Definition, change: Partial<Need>): Definition {
  return { ...bean, needs: bean.needs.map((need) => isOwn(bean, need) ? { ...need, ...change } : need) };
}

export const decorates = (bean: Definition): boolean => bean.needs.some((need) => isOwn(bean, need));

/** In a child app, points a bean's need for its own key at the parent's bean, if the parent has one. */
export function overParent(bean: Definition, inParent: (name: string) => boolean): Definition {
  return decorates(bean) && inParent(bean.name) ? redirect(bean, { inherited: true }) : bean;
}

/** The definitions that an override adds to the graph. A decorator also keeps the old bean, under another name. */
export function overriding(graph: Graph, override: Definition): Definition[] {
  const old = graph.get(override.name);
  const bean = inPlaceOf(old, override);
  if (old === undefined || old.kind === "input" || !decorates(bean)) return [bean];
  let name = `${old.name} (overridden)`;
  for (let count = 2; graph.has(name); count++) name = `${old.name} (overridden ${count})`;
  return [redirect(bean, { name }), { ...old, name, joins: [] }];
}
