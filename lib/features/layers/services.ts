// A bean that a layer builds takes its needs from Effect's services, and not from an app's list.

import * as Context from "effect/Context";
import * as Layer from "effect/Layer";
import type { Definition } from "../../bean/definition.ts";
import { isGroup } from "../../bean/needs.ts";
import type { Instance } from "../../container/model.ts";
import { absentInstance, serviceInstance } from "../../container/slot.ts";
import { quote } from "../../errors/describe.ts";
import { WiringError } from "../../errors/errors.ts";
import { type Graph, notProvided } from "../../graph/wiring.ts";

/** The services that have been built with one of Effect's memo maps. */
export class BuiltServices {
  readonly memoMap: Layer.MemoMap = Layer.makeMemoMapUnsafe();
  /** The instances by key. Different layers can give one key different values. */
  readonly #instances = new Map<string, Instance[]>();

  /** `overrides` is given only for the plain layers of an app's list, whose beans count as that app's own. */
  constructor(readonly overrides?: Graph) {}

  find(name: string, value: unknown): Instance | undefined {
    return this.#instances.get(name)?.find((instance) => instance.value === value);
  }

  add(instance: Instance): void {
    this.#instances.set(instance.name, [...this.#instances.get(instance.name) ?? [], instance]);
  }

  has(name: string): boolean {
    return this.#instances.has(name);
  }
}

/** The error for the first required need of `bean` that `context` lacks, if there is one. */
export function missingNeed(bean: Definition, context: Context.Context<never>): WiringError | undefined {
  const missing = bean.needs.find(({ key, kind }) =>
    kind === "required" && Context.getOption(context, key)._tag === "None"
  );
  if (missing === undefined) return undefined;
  const problem = isGroup(missing.key)
    ? `it is inside a layer, which cannot see the group ${quote(missing.name)}. ` +
      `Use Bean.fromLayer, with the group in "needs"`
    : notProvided(missing.name, [bean.name]);
  return new WiringError(`build ${quote(bean.name)}`, [problem]);
}

/** Gives `instance` its needs from `context`. A need that is found in `built` is also released after `instance`. */
export function meetNeeds(instance: Instance, context: Context.Context<never>, built: BuiltServices): void {
  const { app } = instance.container;
  for (const { key, name } of instance.definition.needs) {
    const found = Context.getOption(context, key);
    instance.needs.push(
      found._tag === "None"
        ? absentInstance(app)
        : built.find(name, found.value) ?? serviceInstance(app, name, found.value),
    );
  }
}

/** What a bean's layer provides. A bean whose `when` gave false provides nothing. */
export const outputOf = ({ name, state, value }: Instance): Context.Context<unknown> =>
  Context.makeUnsafe(new Map(state === "absent" ? [] : [[name, value]]));
