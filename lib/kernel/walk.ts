import type { Done } from "./async.ts";
import { emptyList } from "./linked_set.ts";

/** Up is from dependencies to dependents, and down is the other way. */
export type Direction = "up" | "down";

export interface Walkable<T> {
  readonly needs: readonly T[];
  /** Its place in a list, which breaks ties. */
  readonly rank: number;
  /** Set only while a walk is being laid out, in place of a map from nodes to tasks. */
  task?: Task<T>;
}

export class Task<T> {
  /** The tasks that wait for it. */
  readonly next: Task<T>[] = emptyList();
  blockers = 0;

  constructor(readonly node: T, readonly priority: number) {}
}

/**
 * Visits each node as soon as those that it must
 * follow are done, `limit` at a time. Only edges between `nodes` count. A node outside `active` is not visited,
 * and only passes the order on. Ties go by the list on the way up, and against it on the way down.
 */
export function walk<T extends Walkable<T>>(
  nodes: readonly T[],
  direction: Direction,
  limit: number,
  visit: (node: T, done: Done) => void,
  done: Done,
  active?: ReadonlySet<T>,
): void {
  if (nodes.length === 0) return done();
  if (nodes.length === 1 && active === undefined) return visit(nodes[0], done);
  const ready = limit === Infinity ? new Fifo<Task<T>>() : new Heap<Task<T>>();
  layOut(nodes, direction === "up", active, ready);

  let running = 0;
  let pumping = false;
  const finish = (task: Task<T>): void => {
    running--;
    for (const next of task.next) if (--next.blockers === 0) ready.push(next);
    pump();
  };
  // A visit that ends synchronously finds `pumping` set, so a long chain is a loop and not a recursion.
  const pump = (): void => {
    if (pumping) return;
    pumping = true;
    while (running < limit) {
      const task = ready.pop();
      if (task === undefined) break;
      running++;
      if (task.priority === -Infinity) finish(task);
      else visit(task.node, () => finish(task));
    }
    pumping = false;
    if (running === 0) done();
  };
  pump();
}

function layOut<T extends Walkable<T>>(
  nodes: readonly T[],
  up: boolean,
  active: ReadonlySet<T> | undefined,
  ready: { push(task: Task<T>): void },
): void {
  const last = nodes.length - 1;
  for (const node of nodes) {
    const priority = active?.has(node) === false ? -Infinity : up ? node.rank : -node.rank;
    node.task = new Task(node, priority);
  }
  for (let index = 0; index <= last; index++) {
    const node = nodes[up ? index : last - index];
    for (const need of node.needs) {
      if (need.task === undefined) continue;
      const first = up ? need.task : node.task!;
      const second = up ? node.task! : need.task;
      first.next.push(second);
      second.blockers++;
    }
  }
  for (let index = 0; index <= last; index++) {
    const node = nodes[up ? index : last - index];
    if (node.task!.blockers === 0) ready.push(node.task!);
    node.task = undefined;
  }
}

class Fifo<T> {
  readonly #items: T[] = [];
  #head = 0;

  push(item: T): void {
    this.#items.push(item);
  }

  pop(): T | undefined {
    return this.#head < this.#items.length ? this.#items[this.#head++] : undefined;
  }
}

class Heap<T extends { readonly priority: number }> {
  readonly #items: T[] = [];

  push(item: T): void {
    const items = this.#items;
    let index = items.length;
    for (; index > 0 && items[(index - 1) >> 1].priority > item.priority; index = (index - 1) >> 1) {
      items[index] = items[(index - 1) >> 1];
    }
    items[index] = item;
  }

  pop(): T | undefined {
    const items = this.#items;
    const last = items.pop();
    if (last === undefined || items.length === 0) return last;
    const top = items[0];
    let index = 0;
    for (let child = 1; child < items.length; index = child, child = 2 * child + 1) {
      if (child + 1 < items.length && items[child + 1].priority < items[child].priority) child++;
      if (items[child].priority >= last.priority) break;
      items[index] = items[child];
    }
    items[index] = last;
    return top;
  }
}
