import * as Effect from "effect/Effect";
import type * as Exit from "effect/Exit";
import type { Direction } from "../2_graph/phases.ts";
import { spawn } from "./fibers.ts";

export interface Walkable<T> {
  readonly needs: readonly T[];
  /** Its place in the user's list. */
  readonly rank: number;
}

interface Task<T> {
  readonly node: T;
  readonly priority: number;
  readonly next: Task<T>[];
  blockers: number;
}

/**
 * The one walk behind acquire, start, stop and release. It visits each node as soon as those that it must
 * follow are done, `limit` at a time. Only edges between `nodes` count. A node outside `active` is not visited,
 * and only passes the order on. Ties go by the list on the way up, and against it on the way down.
 */
export function walk<T extends Walkable<T>>(
  nodes: readonly T[],
  direction: Direction,
  limit: number,
  visit: (node: T) => Effect.Effect<unknown>,
  active?: ReadonlySet<T>,
): Effect.Effect<unknown> {
  if (nodes.length === 0) return Effect.void;
  if (nodes.length === 1 && active === undefined) return visit(nodes[0]);
  return Effect.callback<unknown>((resume) => {
    const up = direction === "up";
    const tasks = new Map<T, Task<T>>();
    for (let index = 0; index < nodes.length; index++) {
      const node = nodes[up ? index : nodes.length - 1 - index];
      const priority = active?.has(node) === false ? -Infinity : up ? node.rank : -node.rank;
      tasks.set(node, { node, priority, next: [], blockers: 0 });
    }
    for (const task of tasks.values()) {
      for (const need of task.node.needs) {
        const other = tasks.get(need);
        if (other === undefined) continue;
        (up ? other : task).next.push(up ? task : other);
        (up ? task : other).blockers++;
      }
    }
    const ready = limit === Infinity ? new Fifo<Task<T>>() : new Heap<Task<T>>();
    for (const task of tasks.values()) if (task.blockers === 0) ready.push(task);

    let running = 0;
    let pumping = false;
    let outcome: Effect.Effect<unknown> = Effect.void;
    const finish = (task: Task<T>, exit?: Exit.Exit<unknown>): void => {
      if (exit?._tag === "Failure") outcome = exit;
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
        else spawn(visit(task.node)).addObserver((exit) => finish(task, exit));
      }
      pumping = false;
      if (running === 0) resume(outcome);
    };
    pump();
  });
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
