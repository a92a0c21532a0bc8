import type { Direction } from "../kernel/walk.ts";
import { dependenciesFirst, type Edges } from "./order.ts";

/**
 * Splits the `active` nodes into phases, in the order in which to run them.
 *
 * A dependency beats a phase: going up a node takes the lowest phase of what needs it, and going down the
 * highest of what it needs. Other nodes pass a phase on without adding their own. They are included in the
 * phase that they pass on, so that every path between two members of a phase lies within it.
 */
export function byPhase<T>(
  active: ReadonlySet<T>,
  needs: Edges<T>,
  phaseOf: (node: T) => number,
  direction: Direction,
): [phase: number, members: T[]][] {
  const order = dependenciesFirst(active, needs);
  const effective = new Map<T, number>();
  for (const node of active) effective.set(node, phaseOf(node));
  const pass = (from: T, to: T, pick: (a: number, b: number) => number): void => {
    const phase = effective.get(from);
    if (phase !== undefined) effective.set(to, pick(phase, effective.get(to) ?? phase));
  };
  if (direction === "up") {
    for (const node of order.toReversed()) for (const need of needs(node)) pass(node, need, Math.min);
  } else {
    for (const node of order) for (const need of needs(node)) pass(need, node, Math.max);
  }

  const phases = new Map<number, T[]>();
  for (const node of order) {
    const phase = effective.get(node);
    if (phase === undefined) continue;
    const members = phases.get(phase);
    if (members) members.push(node);
    else phases.set(phase, [node]);
  }
  return [...phases].sort(([a], [b]) => direction === "up" ? a - b : b - a);
}
