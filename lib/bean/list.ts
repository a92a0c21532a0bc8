// Checks and flattens the lists of beans that users write.

import * as Context from "effect/Context";
import * as Layer from "effect/Layer";
import { describeValue, quote } from "../errors/describe.ts";
import { IMPORT_CYCLE, listOf, type Rule } from "../errors/validate.ts";
import { type AnyLayer, definitionsOf } from "./definition.ts";
import { isGroup } from "./needs.ts";

export const aBean: Rule = (value) => {
  if (definitionsOf(value) !== undefined) return undefined;
  if (value === undefined) return IMPORT_CYCLE;
  const found = Layer.isLayer(value) ? "a plain layer" : describeValue(value);
  if (isGroup(value)) return `is the group ${quote(value.key)}, which need not be listed. List its members`;
  if (typeof value === "function" && !Context.isKey(value)) {
    return "is a function. If it returns beans, call it";
  }
  return `is not a bean, but ${found}. Make one with Bean.define, Bean.make, Bean.value or Bean.fromLayer`;
};

export const aBeanOrLayer: Rule = (value) => Layer.isLayer(value) ? undefined : aBean(value);

/** A rule for a list whose entries are `item`s, nested lists, `false` or `null`. */
export function nestedListOf(item: Rule): Rule {
  const open: unknown[] = [];
  const entry: Rule = (value) => {
    if (value === false || value === null) return undefined;
    return Array.isArray(value) ? list(value) : item(value);
  };
  const list: Rule = (value) => {
    if (open.includes(value)) return "contains itself";
    open.push(value);
    const problem = listOf(entry)(value);
    open.pop();
    return problem;
  };
  return list;
}

/** The items of a list that `nestedListOf` has accepted. */
export const flatten = (list: unknown): AnyLayer[] =>
  (list as unknown[]).flat(Infinity).filter(Boolean) as AnyLayer[];
