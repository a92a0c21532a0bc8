import * as Context from "effect/Context";
import * as Duration from "effect/Duration";
import { describeValue, quote } from "./describe.ts";

/** Says what is wrong with a value, as the end of a sentence about its field, or returns `undefined` if the value is fine. */
export type Rule = (value: unknown) => string | undefined;

export const rule = (expected: string, accepts: (value: unknown) => boolean): Rule => (value) =>
  accepts(value) ? undefined : `must be ${expected}, but is ${describeValue(value)}`;

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

export const isLimit = (value: unknown): boolean =>
  value === Infinity || (Number.isInteger(value) && (value as number) > 0);

export const aFunction: Rule = rule("a function", (value) => typeof value === "function");
export const aBoolean: Rule = rule("true or false", (value) => typeof value === "boolean");
export const aString: Rule = rule("a string", (value) => typeof value === "string");
export const anInteger: Rule = rule("an integer", Number.isInteger);
export const anArray: Rule = rule("an array", Array.isArray);
export const aSignal: Rule = rule("an AbortSignal", (value) => value instanceof AbortSignal);
export const orFunction = (rule: Rule): Rule => (value) =>
  typeof value === "function" ? undefined : rule(value);
export const anIntegerUpTo = (most: number): Rule =>
  rule(
    `an integer from 0 to ${most}`,
    (value) => Number.isInteger(value) && (value as number) >= 0 && (value as number) <= most,
  );

export const IMPORT_CYCLE =
  "is undefined. An import cycle is the usual cause: move the keys to a module of their own";

export const aKey: Rule = (value) =>
  Context.isKey(value) && typeof value.key === "string"
    ? undefined
    : value === undefined
    ? IMPORT_CYCLE
    : `must be a key made by Context.Service, Bean.key or Bean.define, but is ${describeValue(value)}`;

export const listOf = (item: Rule): Rule => (value) => {
  if (!Array.isArray(value)) return anArray(value);
  for (let index = 0; index < value.length; index++) {
    const problem = item(value[index]);
    if (problem !== undefined) return `has an item at index ${index} that ${problem}`;
  }
};

/** Milliseconds, or NaN if `value` is no duration. Effect alone would read NaN and `{}` as zero. */
export function toMillis(value: unknown): number {
  if (typeof value === "number") return value;
  if (typeof value === "object" && value !== null && !Duration.isDuration(value)) {
    const parts = Object.entries(value);
    const units = /^([01]|weeks|days|hours|minutes|(milli|micro|nano)?seconds)$/;
    if (parts.length === 0 || parts.some(([unit, n]) => !units.test(unit) || Number.isNaN(n))) return NaN;
  }
  const duration = Duration.fromInput(value as Duration.Input);
  return duration._tag === "Some" ? Duration.toMillis(duration.value) : NaN;
}

export const aDuration: Rule = rule(
  `a duration of zero or more, such as 5000 or "5 seconds"`,
  (value) => toMillis(value) >= 0,
);

/** Other containers' names for our fields, for the "Did you mean" advice. */
const SYNONYMS: Readonly<Record<string, string>> = {
  destroy: "release",
  dispose: "release",
  close: "release",
  cleanup: "release",
  predestroy: "release",
  ondestroy: "release",
  postconstruct: "init",
  oninit: "init",
  create: "acquire",
  factory: "acquire",
  deps: "needs",
  inject: "needs",
  dependencies: "needs",
  scope: "lifetime",
  health: "check",
  healthcheck: "check",
  retries: "retry",
  group: "joins",
  groups: "joins",
};

function unknownField(name: string, known: readonly string[]): string {
  const lower = name.toLowerCase();
  const meant = known.find((field) => field.toLowerCase() === lower || field === SYNONYMS[lower]);
  const advice = meant ? `Did you mean ${quote(meant)}?` : `The fields are ${known.join(", ")}`;
  return `${quote(name)} is not a field. ${advice}`;
}

export function refuse(action: string, problem: string): never {
  throw new TypeError(`Cannot ${action}: ${problem}`);
}

export function check(action: string, subject: string, value: unknown, rule: Rule): void {
  const problem = rule(value);
  if (problem !== undefined) refuse(action, `${subject} ${problem}`);
}

export type AnyKey = Context.Key<unknown, unknown>;

export function checkKey(action: string, key: unknown): AnyKey {
  check(action, "the key", key, aKey);
  return key as AnyKey;
}

/** The first thing wrong with an object of named fields. An undefined field counts as absent. */
export function fieldProblem(
  input: unknown,
  rules: Readonly<Record<string, Rule>>,
  required: readonly string[] = [],
): string | undefined {
  if (!isRecord(input)) return `expected an object of fields, but got ${describeValue(input)}`;
  for (const name in input) {
    if (!Object.hasOwn(rules, name)) return unknownField(name, Object.keys(rules));
    const problem = input[name] === undefined ? undefined : rules[name](input[name]);
    if (problem !== undefined) return `${quote(name)} ${problem}`;
  }
  for (const name of required) if (input[name] === undefined) return `${quote(name)} is required`;
}

export function checkFields(action: string, ...fields: Parameters<typeof fieldProblem>): void {
  const problem = fieldProblem(...fields);
  if (problem !== undefined) refuse(action, problem);
}
