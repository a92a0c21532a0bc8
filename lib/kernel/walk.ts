import type { Done } from "./async.ts";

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
  followers: Link<T> | undefined;
  blockers = 0;
  /** The one behind it, while it is ready. */
  behind: Task<T> | undefined;

  constructor(readonly node: T, readonly priority: number) {}
}

/** It is no literal, for the reason that `emptyList` gives. */
class Link<T> {
  constructor(readonly task: Task<T>, readonly rest: Link<T> | undefined) {}
}

interface Queue<T> {
  push(task: Task<T>): void;
  pop(): Task<T> | undefined;
}

/**
 * Visits each node as soon as those that it must follow are done, `limit` at a time. Only edges between `nodes`
 * count. A node outside `active` is not visited, and only passes the order on. Ties go by the list on the way up,
 * and against it on the way down.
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
  const ready = limit === Infinity ? new Fifo<T>() : new Heap<Task<T>>();
  layOut(nodes, direction === "up", active, ready);
  new Walk(ready, limit, visit, done).pump();
}

class Walk<T> {
  #running = 0;
  #pumping = false;

  constructor(
    readonly ready: Queue<T>,
    readonly limit: number,
    readonly visit: (node: T, done: Done) => void,
    readonly done: Done,
  ) {}

  /** A visit that ends synchronously finds it pumping, so a long chain is a loop and not a recursion. */
  pump(): void {
    if (this.#pumping) return;
    this.#pumping = true;
    while (this.#running < this.limit) {
      const task = this.ready.pop();
      if (task === undefined) break;
      this.#running++;
      if (task.priority === -Infinity) this.#finish(task);
      else this.visit(task.node, this.#finish.bind(this, task));
    }
    this.#pumping = false;
    if (this.#running === 0) this.done();
  }

  #finish(task: Task<T>): void {
    this.#running--;
    for (let link = task.followers; link; link = link.rest) {
      if (--link.task.blockers === 0) this.ready.push(link.task);
    }
    this.pump();
  }
}

function layOut<T extends Walkable<T>>(
  nodes: readonly T[],
  up: boolean,
  active: ReadonlySet<T> | undefined,
  ready: Queue<T>,
): void {
  const last = nodes.length - 1;
  for (let index = 0; index <= last; index++) {
    const node = nodes[index];
    node.task = new Task(node, active?.has(node) === false ? -Infinity : up ? node.rank : 0 - node.rank);
  }
  // Backwards, since each link goes in front.
  for (let index = last; index >= 0; index--) {
    const { needs, task } = nodes[up ? index : last - index];
    for (let nth = needs.length - 1; nth >= 0; nth--) {
      const needed = needs[nth].task;
      if (needed === undefined) continue;
      const first = up ? needed : task!;
      const second = up ? task! : needed;
      first.followers = new Link(second, first.followers);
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
  #first: Task<T> | undefined;
  #last: Task<T> | undefined;

  push(task: Task<T>): void {
    if (this.#first) this.#last!.behind = task;
    else this.#first = task;
    this.#last = task;
  }

  pop(): Task<T> | undefined {
    const task = this.#first;
    this.#first = task?.behind;
    return task;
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
