// `Bean.per`: a scoped bean whose value is an instance that the app keeps for each value of a key.

import { type Definition, definition, definitionsOf, type Delegate } from "../../bean/definition.ts";
import { needOf } from "../../bean/needs.ts";
import type { AppContainer, ScopeContainer, Slot } from "../../container/model.ts";
import { quote } from "../../errors/describe.ts";
import { WiringError } from "../../errors/errors.ts";
import {
  aDuration,
  type AnyKey,
  checkFields,
  checkKey,
  isLimit,
  refuse,
  rule,
  toMillis,
} from "../../errors/validate.ts";
import { slotFor } from "../../lifecycle/resolve.ts";
import { StepContext } from "../../steps/context.ts";
import { Pool, type PoolOptions } from "./pool.ts";

const RULES = {
  idle: aDuration,
  max: rule("a positive integer", isLimit),
};

const pools = new WeakMap<Slot, Pool>();

export function perDefinition(key: AnyKey, beans: readonly Definition[], options: object = {}): Definition {
  const [bean] = beans;
  const action = `make an instance of ${quote(bean.name)} for each ${quote(key.key)}`;
  checkFields(action, options, RULES);
  if (bean.lifetime !== "singleton") {
    refuse(action, `its "lifetime" is ${bean.lifetime}, and must be singleton`);
  }
  if (bean.shared || bean.kind !== "made" || beans.length > 1) {
    refuse(
      action,
      "it is a value, a server, a shared bean or a layer of several keys, of which there can be only one",
    );
  }
  const { idle = "5 minutes", max = 1000 } = options as { idle?: unknown; max?: number };
  const settings: PoolOptions = { keyName: key.key, idleMillis: toMillis(idle), max };
  const keyIndex = bean.needs.findIndex(({ name, kind }) => name === key.key && kind === "required");
  return definition(bean.name, {
    key: bean.key,
    lifetime: "scoped",
    // This bean also has the instance's needs, so that the wiring check, the plan and a replacement see them.
    needs: keyIndex < 0 ? [...bean.needs, needOf(key)] : bean.needs,
    joins: bean.joins,
    when: bean.when,
    phase: bean.phase,
    delegate: { bean, note: `per ${key.key}`, checkNeed: needRule(bean.name, key.key) },
    release: false,
    acquire(_, ctx) {
      const { slot, needs, container } = StepContext.instanceOf(ctx);
      // A replacement keeps the slot, but may have different options.
      if (pools.get(slot)?.options !== settings) pools.set(slot, new Pool(slot, settings));
      const { value } = needs[keyIndex < 0 ? bean.needs.length : keyIndex];
      return pools.get(slot)!.acquire(value, container as ScopeContainer, ctx);
    },
  });
}

const needRule = (bean: string, keyName: string): Delegate["checkNeed"] => ({ name, kind, lifetime }) => {
  // A test may replace the key's bean with a `Bean.value`.
  if (kind === "value" || lifetime === (name === keyName ? "scoped" : "singleton")) return undefined;
  const subject = `${quote(bean)} has an instance for each ${quote(keyName)}`;
  return name === keyName
    ? `${subject}, which must be scoped or an input, but is ${lifetime}`
    : `${subject}, and may need only that and singletons, but needs ${lifetime} ${quote(name)}`;
};

/** Retires the instance of `bean` for `key`, and returns whether there was one. */
export function evict(app: AppContainer, bean: AnyKey, key: unknown): boolean {
  checkKey("evict an instance", bean);
  if (app.state === "closed") return false;
  const slot = slotFor(app, bean, "evict");
  // A test may have replaced the `Bean.per` with a plain bean, which is no error.
  if (slot.definition.delegate || slot.isSubstitute || definitionsOf(bean)?.[0].delegate) {
    return pools.get(slot)?.evict(key) ?? false;
  }
  throw new WiringError(`evict ${quote(bean.key)}`, [
    `it does not have an instance for each key. Make it with Bean.per, or rebuild it with app.replace`,
  ]);
}
