// A bean that needs its own key decorates the bean that it shadows or overrides.

import type { Definition } from "../bean/definition.ts";
import type { Need } from "../bean/needs.ts";
import { inPlaceOf } from "./groups.ts";

const isOwn = (bean: Definition, need: Need): boolean => need.name === bean.name && !bean.shared;

function redirect(bean: Definition, change: Partial<Need>): Definition {
  return { ...bean, needs: bean.needs.map((need) => isOwn(bean, need) ? { ...need, ...change } : need) };
}

const decorates = (bean: Definition): boolean => bean.needs.some((need) => isOwn(bean, need));

/** In a child, its own key means the parent's bean, if there is one. */
export function overParent(bean: Definition, inParent: (name: string) => boolean): Definition {
  return decorates(bean) && inParent(bean.name) ? redirect(bean, { inherited: true }) : bean;
}

/** What takes the place of `old`: the override, and if that decorates it, `old` under another name. */
export function overriding(old: Definition | undefined, override: Definition): Definition[] {
  const bean = inPlaceOf(old, override);
  if (old === undefined || old.kind === "input" || !decorates(bean)) return [bean];
  const name = `${old.name} (overridden)`;
  return [redirect(bean, { name }), { ...old, name, joins: [] }];
}
