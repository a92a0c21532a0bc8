import type * as Layer from "effect/Layer";
import type { AnyKey } from "../errors/validate.ts";
import type { HookContext } from "../types/bean.ts";
import type { Need } from "./needs.ts";
import type { AnySchedule } from "./policy.ts";

export type AnyLayer = Layer.Layer<never, unknown, unknown>;
export type DepValues = Readonly<Record<string, unknown>>;
export type BeanHook = (self: unknown, deps: DepValues, ctx: HookContext) => unknown;

/** A bean with its types erased and its defaults filled in. Immutable, and shared by every app that lists it. */
export interface Definition {
  readonly name: string;
  /** The key that it was defined with, if it has one. */
  readonly key: AnyKey | undefined;
  /** A `part` is a layer with no key of its own: a plain layer, or a layer that provides several keys. */
  readonly kind: "made" | "value" | "input" | "part" | "group";
  readonly needs: readonly Need[];
  readonly joins: readonly AnyKey[];
  readonly value: unknown;
  readonly when: ((deps: DepValues) => unknown) | undefined;
  readonly acquire: ((deps: DepValues, ctx: HookContext) => unknown) | undefined;
  readonly init: BeanHook | undefined;
  readonly start: BeanHook | undefined;
  readonly stop: BeanHook | undefined;
  readonly release: BeanHook | false | undefined;
  readonly check: BeanHook | undefined;
  readonly commit: BeanHook | undefined;
  readonly retry: AnySchedule | undefined;
  readonly restart: AnySchedule | undefined;
  readonly critical: boolean;
  readonly phase: number;
  readonly autoStart: boolean;
  readonly lazy: boolean;
  readonly lifetime: "singleton" | "scoped" | "transient";
  readonly shared: boolean;
  /** A server accepts work from outside, so it is stopped before anything that the work may use. */
  readonly isServer: boolean;
  readonly delegate: Delegate | undefined;
  /** The bean's own deadlines, in milliseconds. */
  readonly startTimeout: number | undefined;
  readonly stopTimeout: number | undefined;
  readonly releaseTimeout: number | undefined;
}

/** Describes a bean that only hands out instances of another definition, as `Bean.per` does. */
export interface Delegate {
  readonly bean: Definition;
  /** The text that a plan shows instead of the lifetime. */
  readonly note: string;
  /** The reason why the bean must not need `target`, or `undefined` if that need is allowed. */
  checkNeed(target: Pick<Definition, "name" | "kind" | "lifetime">): string | undefined;
}

const NONE: readonly never[] = [];

export function definition(name: string, fields: Partial<Definition>): Definition {
  return {
    name,
    key: fields.key,
    kind: fields.kind ?? "made",
    needs: fields.needs ?? NONE,
    joins: fields.joins ?? NONE,
    when: fields.when,
    value: fields.value,
    acquire: fields.acquire,
    init: fields.init,
    start: fields.start,
    stop: fields.stop,
    release: fields.release,
    check: fields.check,
    commit: fields.commit,
    retry: fields.retry,
    restart: fields.restart,
    critical: fields.critical ?? true,
    phase: fields.phase ?? 0,
    autoStart: fields.autoStart ?? true,
    lazy: fields.lazy ?? false,
    lifetime: fields.lifetime ?? "singleton",
    shared: fields.shared ?? false,
    isServer: fields.isServer ?? false,
    delegate: fields.delegate,
    startTimeout: fields.startTimeout,
    stopTimeout: fields.stopTimeout,
    releaseTimeout: fields.releaseTimeout,
  };
}

export const inputDefinition = (name: string, key?: AnyKey): Definition =>
  definition(name, { key, kind: "input", lifetime: "scoped" });

export const isStartable = (bean: Definition): boolean => bean.start !== undefined || bean.stop !== undefined;

export const isEager = (bean: Definition): boolean =>
  bean.lifetime === "singleton" && (!bean.lazy || isStartable(bean));

/** The property under which a bean keeps its definitions. The first definition gives the bean its name. */
export const DEFINITIONS = "~beanpole/definitions";

export function definitionsOf(value: unknown): readonly Definition[] | undefined {
  return (value as { [DEFINITIONS]?: readonly Definition[] } | null | undefined)?.[DEFINITIONS];
}
