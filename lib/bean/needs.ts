// The ways to need a bean, and the keys of groups.

import * as Context from "effect/Context";
import { describeValue, quote } from "../errors/describe.ts";
import {
  aKey,
  type AnyKey,
  checkKey,
  IMPORT_CYCLE,
  isRecord,
  refuse,
  type Rule,
} from "../errors/validate.ts";

export interface Need {
  /** The name of the bean that meets this need. */
  readonly name: string;
  readonly key: AnyKey;
  /** The need's property in `deps`, if it has one. */
  readonly alias: string | undefined;
  /** A `member` of a group is optional too, and is left out of `deps` if it is absent. */
  readonly kind: "required" | "optional" | "provider" | "member";
  /** Whether the parent app's bean meets this need, and not the child's bean of the same name. */
  readonly inherited: boolean;
}

/** What `Bean.optional` and `Bean.provider` return. */
export class WrappedKey {
  constructor(readonly kind: "optional" | "provider", readonly of: AnyKey) {}
}

export function needOf(wanted: AnyKey | WrappedKey, alias?: string): Need {
  if (wanted instanceof WrappedKey) return { ...needOf(wanted.of, alias), kind: wanted.kind };
  return { name: wanted.key, key: wanted, alias, kind: "required", inherited: false };
}

export const isOptional = ({ kind }: Need): boolean => kind === "optional" || kind === "member";

const GROUP = "~beanpole/group";

export const groupKey = (name: string): AnyKey => Object.assign(Context.Service(name), { [GROUP]: true });

export const isGroup = (key: unknown): key is AnyKey =>
  (key as { [GROUP]?: true } | undefined)?.[GROUP] === true;

export const aNeedsRecord: Rule = (needs) => {
  if (!isRecord(needs)) return `must be an object such as { db: Db }, but is ${describeValue(needs)}`;
  for (const alias in needs) {
    const problem = needs[alias] instanceof WrappedKey ? undefined : aKey(needs[alias]);
    if (problem !== undefined) return `has an entry ${quote(alias)} that ${problem}`;
  }
};

export const aGroup: Rule = (key) => {
  if (key === undefined) return IMPORT_CYCLE;
  return isGroup(key)
    ? undefined
    : `is not a group, but ${describeValue(key)}. Make one with Bean.group<T>()(name)`;
};

/** The name of a bean's own key. A group's key is refused. */
export function ownName(action: string, key: unknown): string {
  const name = checkKey(action, key).key;
  if (!isGroup(key)) return name;
  const advice = `Give the bean a key of its own, and put the group in its "joins"`;
  return refuse(action, `${quote(name)} is a group, whose value is its members. ${advice}`);
}
