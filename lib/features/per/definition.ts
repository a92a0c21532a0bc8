// `Bean.per`: a scoped bean whose value is borrowed from an instance that the app keeps for each value of a key.

import { type Definition, definition } from "../../bean/definition.ts";
import { needOf } from "../../bean/needs.ts";
import type { Slot } from "../../container/model.ts";
import { quote } from "../../errors/describe.ts";
import {
  aDuration,
  type AnyKey,
  checkFields,
  isLimit,
  refuse,
  rule,
  toMillis,
} from "../../errors/validate.ts";
import { StepContext } from "../../steps/context.ts";
import { Pool } from "./pool.ts";

const RULES = {
  idle: aDuration,
  max: rule("a positive integer", isLimit),
};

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
  const pools = new WeakMap<Slot, Pool>();
  const named = bean.needs.findIndex(({ name, kind }) => name === key.key && kind === "required");
  return definition(bean.name, {
    key: bean.key,
    lifetime: "scoped",
    // It has the instance's needs too, so the wiring check, the plan and a replacement all know of them.
    needs: named < 0 ? [...bean.needs, needOf(key)] : bean.needs,
    joins: bean.joins,
    when: bean.when,
    phase: bean.phase,
    lender: { bean, key: key.key },
    release: false,
    acquire(_, ctx) {
      const borrower = StepContext.instanceOf(ctx);
      const { slot, needs } = borrower;
      if (!pools.has(slot)) pools.set(slot, new Pool(slot, toMillis(idle), max));
      return pools.get(slot)!.lend(needs[named < 0 ? bean.needs.length : named].value, borrower, ctx);
    },
  });
}
