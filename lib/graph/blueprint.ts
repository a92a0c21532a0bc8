import { type AnyLayer, type Definition, definitionsOf } from "../bean/definition.ts";
import { aBeanOrLayer, flatten, nestedListOf } from "../bean/list.ts";
import { isGroup } from "../bean/needs.ts";
import { quote } from "../errors/describe.ts";
import { WiringError } from "../errors/errors.ts";
import { type AnyKey, check } from "../errors/validate.ts";
import type { AppOptions } from "../types/app.ts";
import { decorates, overParent, overriding } from "./decorators.ts";
import { groupsOf } from "./groups.ts";
import { dependenciesFirst } from "./order.ts";
import {
  checkWiring,
  edgesOf,
  type Graph,
  type Outside,
  SERVICE,
  strayOverride,
  twoBeans,
} from "./wiring.ts";

/** A list of beans once `overrides` and `only` have been applied and the wiring has been checked. */
export interface Blueprint {
  readonly graph: Graph;
  /** Plain layers, by their place in the list. */
  readonly layers: ReadonlyMap<AnyLayer, number>;
  readonly overrides: Graph;
  /** Names in `overrides` and `only` that match no listed bean, each with the error to give unless a plain layer provides it. */
  readonly unmatched: ReadonlyMap<string, string>;
  /** Describes the problem that `name` has two beans, given the plain layers that turned out to provide it. */
  clashOf(name: string, layers: readonly AnyLayer[]): string;
}

function collect(graph: Map<string, Definition>, beans: readonly Definition[], clashes: Set<string>): void {
  for (const bean of beans) {
    const known = graph.get(bean.name);
    if (known === undefined) graph.set(bean.name, bean);
    else if (known !== bean && !(known.kind === "input" && bean.kind === "input")) clashes.add(bean.name);
  }
}

/** Each item of a nested list, with its place written as in `list[2][0]`. */
const withPlaces = (item: unknown, place: string): [unknown, string][] =>
  Array.isArray(item)
    ? item.flatMap((each, index) => withPlaces(each, `${place}[${index}]`))
    : [[item, place]];

/** The problem that `name` has two beans, with the first place of each. Plain layers that provide it count as beans. */
function clash(name: string, list: unknown, listName: string, layers: readonly unknown[] = []): string {
  const places = new Map<unknown, string>();
  for (const [item, place] of withPlaces(list, listName)) {
    const bean = layers.includes(item) ? item : definitionsOf(item)?.find((each) => each.name === name);
    if (bean && !places.has(bean)) places.set(bean, place);
  }
  return twoBeans(name, [...places.values()]);
}

const aList = nestedListOf(aBeanOrLayer);

function keepOnly(
  beans: Graph,
  keys: readonly AnyKey[],
  outside: Outside,
  unmatched: Map<string, string>,
): Map<string, Definition> {
  const graph = new Map(beans);
  for (const group of groupsOf(beans.values(), outside)) {
    if (!graph.has(group.name)) graph.set(group.name, group);
  }
  // Inputs are always kept: they run nothing, and the code that opens a scope may still supply them.
  const roots = [...graph.values()].filter((bean) => bean.kind === "input");
  for (const key of keys) {
    const name = key.key;
    if (graph.has(name)) roots.push(graph.get(name)!);
    else if (!outside(name) && !isGroup(key)) {
      unmatched.set(name, `"only" names ${quote(name)}, which is not in the list`);
    }
  }
  const kept = new Set(dependenciesFirst(roots, edgesOf(graph)));
  return new Map([...beans].filter(([, bean]) => kept.has(bean)));
}

export interface DraftOptions {
  /** For a child: whether an app above it has this bean. */
  readonly inParent?: (name: string) => boolean;
  /** Changes each bean, once the wiring has been checked. */
  readonly rewrite?: (bean: Definition) => Definition;
}

export function draft(
  action: string,
  list: unknown,
  options: Pick<AppOptions, "overrides" | "only">,
  outside: Outside,
  { inParent, rewrite }: DraftOptions = {},
): Blueprint {
  check(action, "the list of beans", list, aList);
  const clashes = new Set<string>();
  const layers = new Map<AnyLayer, number>();
  let graph = new Map<string, Definition>();
  flatten(list).forEach((item, index) => {
    const beans = definitionsOf(item);
    if (beans) collect(graph, beans, clashes);
    else if (!layers.has(item)) layers.set(item, index);
  });
  for (const [name, bean] of inParent ? graph : []) graph.set(name, overParent(bean, inParent!));

  const overrides = new Map<string, Definition>();
  const overriddenTwice = new Set<string>();
  const unmatched = new Map<string, string>();
  for (const bean of new Set(flatten(options.overrides ?? []).flatMap((item) => definitionsOf(item)!))) {
    const { name, kind } = bean;
    if (!graph.has(name) && kind !== "part" && kind !== "input") unmatched.set(name, strayOverride(name));
    if (overrides.has(name) && kind !== "input" && !decorates(bean)) overriddenTwice.add(name);
    overrides.set(name, bean);
    for (const each of overriding(graph, bean)) graph.set(each.name, each);
  }

  if (options.only) graph = keepOnly(graph, options.only, outside, unmatched);
  collect(graph, groupsOf(graph.values(), outside, inParent !== undefined), clashes);

  const problems = [
    ...[...clashes].map((name) => clash(name, list, "list")),
    ...[...overriddenTwice].map((name) => clash(name, options.overrides, "overrides")),
  ];
  if (layers.size === 0) problems.push(...unmatched.values());
  // What a plain layer provides is unknown until it is built, so no bean counts as missing yet.
  checkWiring(
    graph,
    layers.size === 0 ? outside : (name) => outside(name) ?? SERVICE,
    problems,
  );
  if (problems.length > 0) throw new WiringError(action, problems);
  for (const [name, bean] of rewrite ? graph : []) {
    graph.set(name, rewrite!(bean));
    if (overrides.has(name)) overrides.set(name, graph.get(name)!);
  }
  return {
    graph,
    layers,
    overrides,
    unmatched,
    clashOf: (name, layers) => clash(name, list, "list", layers),
  };
}
