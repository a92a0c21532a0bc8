import * as Layer from "effect/Layer";
import { describeValue } from "../errors/describe.ts";
import { type AnyKey, IMPORT_CYCLE, type Rule } from "../errors/validate.ts";
import type { HookContext } from "../types/bean.ts";

export type AnyLayer = Layer.Layer<never, unknown, unknown>;
export type DepValues = Readonly<Record<string, unknown>>;
export type BeanHook = (self: unknown, deps: DepValues, ctx: HookContext) => unknown;

export interface Need {
  /** The bean that meets it. */
  readonly name: string;
  readonly key: AnyKey;
  /** Its property in `deps`, if it has one. */
  readonly alias: string | undefined;
}

export const needOf = (key: AnyKey, alias?: string): Need => ({ name: key.key, key, alias });

/** A bean with its types erased and its defaults filled in. Immutable, and shared by every app that lists it. */
export interface Definition {
  readonly name: string;
  /** The key that it was defined with, if it has one. */
  readonly key: AnyKey | undefined;
  /** A `part` is a whole layer that has no key of its own: a plain layer, or one that provides several keys. */
  readonly kind: "made" | "value" | "input" | "part";
  readonly needs: readonly Need[];
  readonly value: unknown;
  readonly acquire: ((deps: DepValues, ctx: HookContext) => unknown) | undefined;
  readonly init: BeanHook | undefined;
  readonly start: BeanHook | undefined;
  readonly stop: BeanHook | undefined;
  readonly release: BeanHook | false | undefined;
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
