// A group is a bean that the app writes for itself, which needs the members and whose value lists them.

import { type Definition, definition, type DepValues, isEager } from "../bean/definition.ts";
import { isGroup, type Need, needOf } from "../bean/needs.ts";
import type { AnyKey } from "../errors/validate.ts";
import { type Outside, SERVICE } from "./wiring.ts";

const INHERITED = "inherited";

function gather({ [INHERITED]: inherited = [], ...members }: DepValues): readonly unknown[] {
  return Object.freeze([...inherited as unknown[], ...Object.values(members)]);
}

/** In a child it also needs the group `above`, which is null if no app there has one yet. */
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
  // As a transient it is made anew for each user, so the rules on lifetimes apply to each member.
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

/** The groups that `beans` join, and those that they need and no app above has. */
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

/** `bean`, in the groups of the one whose place it takes as well as its own. */
export function inPlaceOf(old: Definition | undefined, bean: Definition): Definition {
  return old?.joins.length ? { ...bean, joins: [...old.joins, ...bean.joins] } : bean;
}
