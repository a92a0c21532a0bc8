import { aBeanOrLayer, type AnyLayer, type Definition, definitionsOf } from "../bean/definition.ts";
import { quote } from "../errors/describe.ts";
import { WiringError } from "../errors/errors.ts";
import { check, listOf } from "../errors/validate.ts";
import type { AppOptions } from "../types/app.ts";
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
  readonly scopedBy: ReadonlyMap<string, string>;
  /** Plain layers, by their place in the list. */
  readonly layers: ReadonlyMap<AnyLayer, number>;
  readonly overrides: Graph;
  /** Names from `overrides` and `only` that no listed bean has, with the problem if no plain layer has either. */
  readonly unmatched: ReadonlyMap<string, string>;
}

function collect(graph: Map<string, Definition>, beans: readonly Definition[], clashes: Set<string>): void {
  for (const bean of beans) {
    const known = graph.get(bean.name);
    if (known === undefined) graph.set(bean.name, bean);
    else if (known !== bean && !(known.kind === "input" && bean.kind === "input")) clashes.add(bean.name);
  }
}

export function draft(
  action: string,
  list: unknown,
  options: Pick<AppOptions, "overrides" | "only">,
  outside: Outside,
  rewrite?: (bean: Definition) => Definition,
): Blueprint {
  check(action, "the list of beans", list, listOf(aBeanOrLayer));
  const clashes = new Set<string>();
  const layers = new Map<AnyLayer, number>();
  let graph = new Map<string, Definition>();
  (list as readonly AnyLayer[]).forEach((item, index) => {
    const beans = definitionsOf(item);
    if (beans) collect(graph, beans, clashes);
    else if (!layers.has(item)) layers.set(item, index);
  });

  const overrides = new Map<string, Definition>();
  const unmatched = new Map<string, string>();
  for (const bean of options.overrides ?? []) collect(overrides, definitionsOf(bean)!, clashes);
  for (const [name, bean] of overrides) {
    if (!graph.has(name) && bean.kind !== "part" && bean.kind !== "input") {
      unmatched.set(name, strayOverride(name));
    }
    graph.set(name, bean);
  }

  if (options.only) {
    // Inputs run nothing, and whoever opens a scope may still supply them.
    const roots = [...graph.values()].filter((bean) => bean.kind === "input");
    for (const { key } of options.only) {
      if (graph.has(key)) roots.push(graph.get(key)!);
      else if (!outside(key)) unmatched.set(key, `"only" names ${quote(key)}, which is not in the list`);
    }
    const kept = new Set(dependenciesFirst(roots, edgesOf(graph)));
    graph = new Map([...graph].filter(([, bean]) => kept.has(bean)));
  }

  const problems = [...clashes].map(twoBeans);
  if (layers.size === 0) problems.push(...unmatched.values());
  // A plain layer may turn out to provide anything.
  const scopedBy = checkWiring(
    graph,
    layers.size === 0 ? outside : (name) => outside(name) ?? SERVICE,
    problems,
  );
  if (problems.length > 0) throw new WiringError(action, problems);
  for (const [name, bean] of rewrite ? graph : []) {
    graph.set(name, rewrite!(bean));
    if (overrides.has(name)) overrides.set(name, graph.get(name)!);
  }
  return { graph, scopedBy, layers, overrides, unmatched };
}
