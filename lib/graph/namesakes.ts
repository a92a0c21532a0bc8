// Finds beans that share a name. At run time the name is the key, so two keys with different types can collide.

import { type Definition, definitionsOf } from "../bean/definition.ts";
import type { Need } from "../bean/needs.ts";
import { quote } from "../errors/describe.ts";
import type { AnyKey } from "../errors/validate.ts";

/** The key that `key` was made from, through `Bean.shared`, `Bean.per` and the like. */
function originOf(key: AnyKey | undefined): AnyKey | undefined {
  const inner = definitionsOf(key)?.[0].key;
  return inner === undefined || inner === key ? key : originOf(inner);
}

/** The warning for a need that names one bean from `Bean.define`, but is met by an unrelated bean of that name. */
export function wrongNamesake(user: Definition, need: Need, listed: Definition): string | undefined {
  if (need.key === listed.key || listed.key === undefined) return undefined;
  const wanted = originOf(need.key);
  if (definitionsOf(wanted) === undefined || wanted === originOf(listed.key)) return undefined;
  return `${
    quote(user.name)
  } needs a bean of this name that is not listed, and gets a different bean that has the ` +
    `same name. Give each its own name, or make the listed one with Bean.make or Bean.value from the other`;
}

/** A class that extends a key inherits the property `key`. Any other key has that property as its own. */
const isKeyClass = (key: AnyKey | undefined): key is AnyKey =>
  key !== undefined && !Object.hasOwn(key, "key");

/** The names that two different key classes share. The compiler sees two keys, but at run time they are one. */
export function sharedNames(
  beans: Iterable<Definition>,
  outside: (name: string) => AnyKey | undefined,
): Set<string> {
  const classes = new Map<string, AnyKey>();
  const shared = new Set<string>();
  const see = ({ key }: Definition | Need): void => {
    if (!isKeyClass(key)) return;
    const known = classes.get(key.key) ?? outside(key.key);
    if (!isKeyClass(known)) classes.set(key.key, key);
    else if (known !== key) shared.add(key.key);
  };
  for (const bean of beans) {
    see(bean);
    bean.needs.forEach(see);
  }
  return shared;
}
