import type { Direction } from "../kernel/walk.ts";
import { dependenciesFirst, type Edges } from "./order.ts";

/**
 * Splits the `active` nodes into phases, in the order in which to run them.
 *
 * Dependencies take priority over phases. For a start, a node moves to the lowest phase of the nodes that need it.
 * For a stop, it moves to the highest phase of the nodes that it needs. An inactive node has no phase of its own.
 * It passes a phase on and is included in that phase, so every path between two members of a phase lies within the
 * phase.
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
