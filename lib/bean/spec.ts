import { describeValue, quote } from "../errors/describe.ts";
import {
  aBoolean,
  aFunction,
  aKey,
  anInteger,
  type AnyKey,
  checkKey,
  fieldProblem,
  isRecord,
  refuse,
  type Rule,
  rule,
} from "../errors/validate.ts";
import { type Definition, definition, needOf } from "./definition.ts";

const needsRule: Rule = (needs) => {
  if (!isRecord(needs)) return `must be an object such as { db: Db }, but is ${describeValue(needs)}`;
  for (const alias in needs) {
    const problem = aKey(needs[alias]);
    if (problem !== undefined) return `has an entry ${quote(alias)} that ${problem}`;
  }
};

export const SPEC_RULES = {
  needs: needsRule,
  acquire: aFunction,
  init: aFunction,
  start: aFunction,
  stop: aFunction,
  release: rule("a function or false", (value) => value === false || typeof value === "function"),
  phase: anInteger,
  autoStart: aBoolean,
  lazy: aBoolean,
  lifetime: rule(
    `"singleton", "scoped" or "transient"`,
    (value) => value === "singleton" || value === "scoped" || value === "transient",
  ),
} satisfies Record<string, Rule>;

/** The border between a user's spec and the graph: whatever passes here is trusted from then on. */
export function fromSpec(key: unknown, spec: unknown): Definition {
  const name = checkKey("define a bean", key).key;
  const problem = fieldProblem(spec, SPEC_RULES, ["acquire"]);
  if (problem !== undefined) refuse(`define bean ${quote(name)}`, problem);
  const { needs = {} } = spec as { needs?: Record<string, AnyKey> };
  return Object.assign(definition(name, spec as Partial<Definition>), {
    key,
    needs: Object.keys(needs).map((alias) => needOf(needs[alias], alias)),
  });
}
