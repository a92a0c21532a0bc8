import type * as Context from "effect/Context";
import * as Layer from "effect/Layer";
import type { HookContext } from "./bean_types.ts";
import { describeValue, quote } from "./describe.ts";
import {
  aBoolean,
  aFunction,
  aKey,
  anInteger,
  checkKey,
  fieldProblem,
  IMPORT_CYCLE,
  isRecord,
  refuse,
  type Rule,
  rule,
} from "./fields.ts";

export type AnyKey = Context.Key<unknown, unknown>;
export type AnyLayer = Layer.Layer<never, unknown, unknown>;
export type Deps = Readonly<Record<string, unknown>>;
export type Hook = (self: unknown, deps: Deps, ctx: HookContext) => unknown;

/** A bean with its types erased and its defaults filled in. Immutable, and shared by every app that lists it. */
export interface Definition {
  readonly name: string;
  /** The key that it was defined with, if it has one. */
  readonly key: AnyKey | undefined;
  /** A `part` is a whole layer that has no key of its own: a plain layer, or one that provides several keys. */
  readonly kind: "made" | "value" | "input" | "part";
  readonly needs: readonly AnyKey[];
  /** The property of `deps` for each of `needs`. */
  readonly aliases: readonly string[];
  readonly value: unknown;
  readonly acquire: ((deps: Deps, ctx: HookContext) => unknown) | undefined;
  readonly init: Hook | undefined;
  readonly start: Hook | undefined;
  readonly stop: Hook | undefined;
  readonly release: Hook | false | undefined;
  readonly phase: number;
  readonly autoStart: boolean;
  readonly lazy: boolean;
  readonly lifetime: "singleton" | "scoped" | "transient";
  readonly shared: boolean;
}

export function definition(name: string, fields: Partial<Definition>): Definition {
  return {
    name,
    key: fields.key,
    kind: fields.kind ?? "made",
    needs: fields.needs ?? [],
    aliases: fields.aliases ?? [],
    value: fields.value,
    acquire: fields.acquire,
    init: fields.init,
    start: fields.start,
    stop: fields.stop,
    release: fields.release,
    phase: fields.phase ?? 0,
    autoStart: fields.autoStart ?? true,
    lazy: fields.lazy ?? false,
    lifetime: fields.lifetime ?? "singleton",
    shared: fields.shared ?? false,
  };
}

export const inputDefinition = (name: string, key?: AnyKey): Definition =>
  definition(name, { key, kind: "input", lifetime: "scoped" });

export const isStartable = (bean: Definition): boolean => bean.start !== undefined || bean.stop !== undefined;

export const isEager = (bean: Definition): boolean =>
  bean.lifetime === "singleton" && (!bean.lazy || isStartable(bean));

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
    needs: Object.values(needs),
    aliases: Object.keys(needs),
  });
}

/** The property under which a bean keeps its definitions. The first is the one that the bean is known by. */
export const DEFINITIONS = "~beanpole/definitions";

export function definitionsOf(value: unknown): readonly Definition[] | undefined {
  return (value as { [DEFINITIONS]?: readonly Definition[] } | null | undefined)?.[DEFINITIONS];
}

export const aBean: Rule = (value) => {
  if (definitionsOf(value) !== undefined) return undefined;
  if (value === undefined) return IMPORT_CYCLE;
  const found = Layer.isLayer(value) ? "a plain layer" : describeValue(value);
  return `is not a bean, but ${found}. Make one with Bean.make, Bean.value or Bean.fromLayer`;
};

export const aBeanOrLayer: Rule = (value) => Layer.isLayer(value) ? undefined : aBean(value);
