import type { Continuation } from "./async.ts";
import { emptyList } from "./linked_set.ts";
import { Fifo, Heap } from "./queues.ts";

/** Up is from dependencies to dependents, and down is the other way. */
export type Direction = "up" | "down";

/** The graph that a walk covers. */
export interface Route<T> {
  readonly nodes: readonly T[];
  readonly direction: Direction;
  /** Only edges between `nodes` count. */
  needsOf(node: T): readonly T[];
  /** If given, only these nodes are visited. The other nodes still affect the order. */
  readonly active?: ReadonlySet<T>;
}

class Task<T> {
  /** The tasks that wait for this task. */
  readonly followers: Task<T>[] = emptyList();
  blockers = 0;

  constructor(readonly node: T, readonly priority: number) {}
}

/**
 * Visits each node as soon as its predecessors are done, at most `limit` at a time. When more nodes are ready than
 * `limit` allows, the lowest `rank` goes first on the way up, and the highest on the way down.
 */
export function walk<T extends { readonly rank: number }>(
  route: Route<T>,
  limit: number,
  visit: (node: T, done: Continuation) => void,
  done: Continuation,
): void {
  const ready = limit === Infinity ? new Fifo<Task<T>>() : new Heap<Task<T>>();
  let running = 0;
  let isDispatching = false;

  function finish(task: Task<T>): void {
    running--;
    for (const follower of task.followers) if (--follower.blockers === 0) ready.push(follower);
    dispatch();
  }

  /** Starts the tasks that are ready. A nested call returns at once, so a long synchronous chain does not recurse. */
  function dispatch(): void {
    if (isDispatching) return;
    isDispatching = true;
    while (running < limit) {
      const task = ready.pop();
      if (task === undefined) break;
      running++;
      if (task.priority === -Infinity) finish(task);
      else visit(task.node, () => finish(task));
    }
    isDispatching = false;
    if (running === 0) done();
  }

  for (const task of layOut(route)) if (task.blockers === 0) ready.push(task);
  dispatch();
}

function layOut<T extends { readonly rank: number }>(route: Route<T>): Iterable<Task<T>> {
  const up = route.direction === "up";
  const tasks = new Map<T, Task<T>>();
  for (const node of up ? route.nodes : route.nodes.toReversed()) {
    const priority = route.active?.has(node) === false ? -Infinity : up ? node.rank : -node.rank;
    tasks.set(node, new Task(node, priority));
  }
  for (const task of tasks.values()) {
    for (const need of route.needsOf(task.node)) {
      const needed = tasks.get(need);
      if (needed === undefined) continue;
      (up ? needed : task).followers.push(up ? task : needed);
      (up ? task : needed).blockers++;
    }
  }
  return tasks.values();
}
