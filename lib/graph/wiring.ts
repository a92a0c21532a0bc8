import * as Context from "effect/Context";
import type { Definition } from "../bean/definition.ts";
import { isOptional, type Need } from "../bean/needs.ts";
import { quote } from "../errors/describe.ts";
import { dependenciesFirst, type Edges } from "./order.ts";

export type Graph = ReadonlyMap<string, Definition>;

/** What the check must know of a bean that is not in the graph. */
export interface Outsider {
  /**
   * Absent for an Effect service. Whether a service comes from a shared bean is known only once the service has a
   * value.
   */
  readonly definition?: Definition;
  /** The bean's own name if it is scoped, or else the scoped bean that it needs through transient beans. */
  readonly scopedBy?: string;
}

/** Looks among a parent's beans and the services of the context. */
export type Outside = (name: string) => Outsider | undefined;

export const SERVICE: Outsider = {};

// Limits the error's length: a dense graph has very many cycles, and the first few are enough.
const MAX_CYCLES = 20;

export function edgesOf(graph: Graph): Edges<Definition> {
  const find = ({ name, inherited }: Need): Definition | undefined => inherited ? undefined : graph.get(name);
  return (bean) => {
    const needs = bean.needs.map(find);
    return needs.includes(undefined) ? needs.filter((need) => need !== undefined) : needs as Definition[];
  };
}

/** Like `edgesOf`, but without providers, which build nothing until they are called, and move no phase. */
export const buildEdgesOf = (graph: Graph): Edges<Definition> => (bean) =>
  bean.needs.flatMap(({ name, kind }) => kind === "provider" ? [] : graph.get(name) ?? []);

/** Adds every fault of `graph` to `problems`. */
export function checkWiring(
  graph: Graph,
  outside: Outside,
  problems: string[],
): void {
  let cycles = 0;
  const order = dependenciesFirst(graph.values(), edgesOf(graph), (path, target) => {
    if (cycles++ >= MAX_CYCLES) return;
    const names = [...path.slice(path.lastIndexOf(target)), target].map((bean) => bean.name).join(" -> ");
    const problem = `there is a cycle: ${names}. Move what they share into a bean of its own`;
    if (!problems.includes(problem)) problems.push(problem);
  });
  if (cycles > MAX_CYCLES) problems.push(`there are ${cycles - MAX_CYCLES} more cycles`);

  const scopedBy = new Map<string, string>();
  const missing = new Map<string, Set<string>>();
  for (const bean of order) {
    if (bean.lifetime === "scoped") scopedBy.set(bean.name, bean.name);
    for (const need of bean.needs) {
      const { name } = need;
      const local = need.inherited ? undefined : graph.get(name);
      const outsider = local ? undefined : outside(name);
      if (!local && !outsider) {
        if (isOptional(need) || Context.isReference(need.key)) continue;
        missing.set(name, (missing.get(name) ?? new Set<string>()).add(bean.name));
        continue;
      }
      const target = local ?? outsider?.definition;
      if (bean.shared && target?.shared === false) problems.push(notShared(bean.name, name));
      const misfit = bean.delegate?.checkNeed(target ?? { name, kind: "made", lifetime: "singleton" });
      if (misfit) problems.push(misfit);
      if (target?.when && !isOptional(need)) problems.push(mayBeAbsent(bean.name, name));
      const scoped = outsider ? outsider.scopedBy : scopedBy.get(name);
      if (scoped === undefined || need.kind === "provider") continue;
      if (bean.lifetime === "transient") scopedBy.set(bean.name, scoped);
      if (bean.lifetime === "singleton") problems.push(outlivesScoped(bean.name, name, scoped));
    }
  }
  for (const [name, users] of missing) problems.push(notProvided(name, [...users]));
}

export const notProvided = (name: string, users: readonly string[]): string =>
  `${quote(name)} is missing, and is needed by ${users.map(quote).join(", ")}. Provide a bean for it`;

const outlivesScoped = (name: string, need: string, scoped: string): string =>
  `singleton ${quote(name)} needs scoped ${quote(scoped)}${
    scoped === need ? "" : ` through ${quote(need)}`
  }, ` +
  `and would outlive it. Make it scoped too, or need Bean.provider(${need}) and call that in a scope`;

const mayBeAbsent = (name: string, need: string): string =>
  `${quote(name)} needs ${quote(need)}, which has a "when" and so may be absent. Need Bean.optional(${need})`;

export const notShared = (name: string, need: string): string =>
  `shared ${quote(name)} needs ${quote(need)}, which is not shared and would close with its app. ` +
  `Wrap that one in Bean.shared too`;

/** `places` say where each bean is listed, such as `list[2][0]`. */
export const twoBeans = (name: string, places: readonly string[]): string =>
  `there are two different beans for ${quote(name)}${
    places.length > 0 ? `, at ${places.join(" and ")}` : ""
  }. ` +
  `Keep one, give each its own key, or use "overrides"`;

export const strayOverride = (name: string): string =>
  `the override for ${quote(name)} matches no bean. Check its key, or add it to the list instead`;
