export type Edges<T> = (node: T) => readonly T[];

/**
 * Lists every node that is reachable from `roots`, dependencies first. An edge that closes a cycle is skipped, and
 * `onCycle` gets its target and the path that led to it.
 */
export function dependenciesFirst<T>(
  roots: Iterable<T>,
  edges: Edges<T>,
  onCycle?: (path: readonly T[], target: T) => void,
): T[] {
  const order: T[] = [];
  const finished = new Map<T, boolean>();
  const path: T[] = [];
  const frames: { readonly edges: readonly T[]; next: number }[] = [];
  const enter = (node: T): void => {
    finished.set(node, false);
    path.push(node);
    frames.push({ edges: edges(node), next: 0 });
  };
  for (const root of roots) {
    if (!finished.has(root)) enter(root);
    while (frames.length > 0) {
      const frame = frames[frames.length - 1];
      if (frame.next < frame.edges.length) {
        const node = frame.edges[frame.next++];
        const state = finished.get(node);
        if (state === undefined) enter(node);
        else if (!state) onCycle?.(path, node);
      } else {
        const node = path.pop()!;
        frames.pop();
        finished.set(node, true);
        order.push(node);
      }
    }
  }
  return order;
}

/** The nodes reachable from `roots` that are seeds or lead to one, dependencies first. */
export function reaching<T>(roots: Iterable<T>, edges: Edges<T>, isSeed: (node: T) => boolean): Set<T> {
  const found = new Set<T>();
  for (const node of dependenciesFirst(roots, edges)) {
    if (isSeed(node) || edges(node).some((need) => found.has(need))) found.add(node);
  }
  return found;
}

/** Whether each node needs the next one, so that only one order is possible. This is common in a scope. */
export const isChain = <T>(nodes: readonly T[], edges: Edges<T>): boolean =>
  nodes.every((node, index) => index === 0 || edges(nodes[index - 1]).includes(node));
