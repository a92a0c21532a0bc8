// Keeps, of the needs that were drawn for a bean, those that the wiring rules allow.

import * as Context from "effect/Context";
import { Bean } from "@beanpole/core";
import type { Loose } from "../support/beans.ts";
import type { Definition } from "./model.ts";
import type { BeanPlan } from "./scenario.ts";

export interface Node extends Definition {
  readonly plan: BeanPlan;
  readonly when: boolean | undefined;
  /** The `needs` and `joins` of its spec. */
  readonly wants: Record<string, Loose>;
  readonly joins: Loose[];
  readonly providers: readonly string[];
}

export const keyOf = (name: string) => Context.Service<Loose, Loose>(name);

/** Neighbours in the list make a group, so a child may add to the last group of its parent. */
const groupAt = (index: number) => Bean.group()(`group ${index >> 1}`);

export function nodeOf(name: string, plan: BeanPlan, earlier: readonly Node[]): Node {
  const { kind, extras } = plan;
  const plain = extras === undefined || kind === "in a layer" || kind === "transaction";
  const isScoped = kind === "scoped" || kind === "per" || kind === "transaction";
  const shared = kind === "shared";
  const mayNeed = (need: Node) =>
    shared ? need.shared : kind === "per" ? need.single : !need.scoped || isScoped || kind === "transient";
  const wants: Node["wants"] = {};
  const needs = new Set<Node>();
  const providers: string[] = [];
  earlier.forEach((need, index) => {
    if (!(plan.needs >> index % 8 & 1)) return;
    if ((shared || kind === "per") && !mayNeed(need)) return;
    const way = plain ? "plainly" : extras.ways[index % extras.ways.length];
    const key = keyOf(need.name);
    const pair = earlier.slice(index & ~1, (index | 1) + 1);
    const members = pair.filter(({ joins }) => joins.length > 0);
    if (way === "group" && !shared && kind !== "per" && pair.length === 2 && members.every(mayNeed)) {
      wants[`group ${index >> 1}`] = groupAt(index);
      for (const member of members) needs.add(member);
    } else if (way === "provider" && need.when === undefined) {
      wants[need.name] = Bean.provider(key);
      providers.push(need.name);
      // What a shared bean's provider gives is built first.
      if (shared) needs.add(need);
    } else if (mayNeed(need) && !(plain && need.when !== undefined)) {
      wants[need.name] = way === "plainly" && need.when === undefined ? key : Bean.optional(key);
      needs.add(need);
    }
  });
  if (!plain && extras.ways.includes("optional")) wants.unlisted = Bean.optional(keyOf("unlisted"));
  return {
    name,
    plan,
    wants,
    providers,
    joins: plain ? [] : [groupAt(earlier.length)],
    when: plain ? undefined : extras.when,
    shared,
    phase: plan.phase,
    needs: [...needs].map(({ name }) => name),
    scoped: isScoped || [...needs].some(({ scoped }) => scoped),
    single: !isScoped && kind !== "transient",
    commits: kind === "transaction" || (kind === "scoped" && extras?.commits === true),
    eager: kind === "eager" || kind === "in a layer" || (kind === "lazy" && plan.startable),
    startable: plan.startable,
    autoStarts: plan.startable && plan.autoStart,
  };
}
