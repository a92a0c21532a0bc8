// Validates a user's spec and turns it into a definition. The rest of the engine trusts the result.

import type { Mutable } from "effect/Types";
import { quote } from "../errors/describe.ts";
import {
  aBoolean,
  aDuration,
  aFunction,
  anInteger,
  type AnyKey,
  check,
  fieldProblem,
  listOf,
  refuse,
  type Rule,
  rule,
  toMillis,
} from "../errors/validate.ts";
import type { Policy } from "../types/bean.ts";
import { type Definition, definition } from "./definition.ts";
import { aGroup, aNeedsRecord, needOf, ownName, type WrappedKey } from "./needs.ts";
import { aPolicy, policySchedule } from "./policy.ts";

const SPEC_RULES = {
  needs: aNeedsRecord,
  joins: listOf(aGroup),
  when: aFunction,
  acquire: aFunction,
  init: aFunction,
  start: aFunction,
  stop: aFunction,
  check: aFunction,
  commit: aFunction,
  release: rule("a function or false", (value) => value === false || typeof value === "function"),
  retry: aPolicy,
  restart: aPolicy,
  startTimeout: aDuration,
  stopTimeout: aDuration,
  releaseTimeout: aDuration,
  critical: aBoolean,
  phase: anInteger,
  autoStart: aBoolean,
  lazy: aBoolean,
  lifetime: rule(
    `"singleton", "scoped" or "transient"`,
    (value) => value === "singleton" || value === "scoped" || value === "transient",
  ),
} satisfies Record<string, Rule>;

type Spec = Omit<Partial<Definition>, "needs" | "retry" | "restart"> & {
  readonly needs?: Record<string, AnyKey | WrappedKey>;
  readonly retry?: Policy;
  readonly restart?: Policy;
};

/** Finds fields that are each valid, but not valid together. */
function mismatch({ restart, start, check, commit, lifetime = "singleton" }: Spec): string | undefined {
  if (restart && !start) {
    return `"restart" is for the tasks that "start" forks, and it has no "start". To try "acquire" again, use "retry"`;
  }
  if (check && lifetime !== "singleton") {
    return `"check" is for singletons, and it is ${lifetime}. Check the bean that it needs`;
  }
  if (commit && lifetime !== "scoped") return `"commit" is for scoped beans. Add lifetime: "scoped"`;
}

const TIMEOUTS = ["startTimeout", "stopTimeout", "releaseTimeout"] as const;

const nothing = (): undefined => undefined;

export function fromSpec(
  key: unknown,
  input: unknown,
  required: readonly string[] = ["acquire"],
): Definition {
  const name = ownName("define a bean", key);
  const spec = input as Spec;
  const problem = fieldProblem(input, SPEC_RULES, required) ?? mismatch(spec);
  if (problem !== undefined) refuse(`define bean ${quote(name)}`, problem);
  const { needs = {}, retry, restart } = spec;
  const bean: Mutable<Definition> = definition(name, spec as Partial<Definition>);
  bean.key = key as AnyKey;
  bean.needs = Object.keys(needs).map((alias) => needOf(needs[alias], alias));
  bean.acquire ??= nothing;
  bean.retry = retry && policySchedule(retry);
  bean.restart = restart && policySchedule(restart);
  for (const field of TIMEOUTS) if (spec[field] !== undefined) bean[field] = toMillis(spec[field]);
  return bean;
}

const aName = rule("a string that is not empty", (name) => typeof name === "string" && name !== "");

export function checkName(action: string, name: unknown): string {
  check(action, "the name", name, aName);
  return name as string;
}
