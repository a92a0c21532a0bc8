// A group is a bean that the app generates. It needs the members, and its value is the list of their values.

import { type Definition, definition, type DepValues, isEager } from "../bean/definition.ts";
import { isGroup, type Need, needOf } from "../bean/needs.ts";
import type { AnyKey } from "../errors/validate.ts";
import { type Outside, SERVICE } from "./wiring.ts";

const INHERITED = "inherited";

function gather({ [INHERITED]: inherited = [], ...members }: DepValues): readonly unknown[] {
  return Object.freeze([...inherited as unknown[], ...Object.values(members)]);
}

/**
 * In a child app, the group also needs the ancestors' group, `above`. That is null if no ancestor has the group
 * yet.
 */
export function groupDefinition(
  key: AnyKey,
  members: readonly Definition[],
  above?: Definition | null,
): Definition {
  const needs = members.map((member, index): Need => ({
    ...needOf(member.key!, String(index)),
    name: member.name,
    kind: "member",
  }));
  if (above !== undefined) needs.push({ ...needOf(key, INHERITED), kind: "member", inherited: true });
  const all = above ? [...members, above] : members;
  // A transient group is built again for each user, so the rules on lifetimes are checked against each member.
  const lifetime = all.every((bean) => bean.lifetime === "singleton") ? "singleton" : "transient";
  return definition(key.key, {
    key,
    kind: "group",
    needs,
    lifetime,
    lazy: !all.every(isEager),
    acquire: gather,
    release: false,
  });
}

/** The groups that `beans` join, and the groups that they need and that no ancestor app has. */
export function groupsOf(beans: Iterable<Definition>, outside: Outside, inChild = false): Definition[] {
  const groups = new Map<string, { readonly key: AnyKey; readonly members: Set<Definition> }>();
  const membersOf = (key: AnyKey): Set<Definition> => {
    if (!groups.has(key.key)) groups.set(key.key, { key, members: new Set() });
    return groups.get(key.key)!.members;
  };
  const see = ({ key, name }: Need): void => {
    if (isGroup(key) && outside(name)?.definition?.kind !== "group" && outside(name) !== SERVICE) {
      membersOf(key);
    }
  };
  for (const bean of beans) {
    for (const key of bean.joins) membersOf(key).add(bean);
    bean.needs.forEach(see);
  }
  const none = inChild ? null : undefined;
  return Array.from(groups.values(), ({ key, members }) => {
    const above = outside(key.key)?.definition;
    return groupDefinition(key, [...members], above?.kind === "group" ? above : none);
  });
}

/** Returns `bean`, which replaces `old`, with the groups of `old` added to its own. */
export function inPlaceOf(old: Definition | undefined, bean: Definition): Definition {
  return old?.joins.length ? { ...bean, joins: [...old.joins, ...bean.joins] } : bean;
}
