import { emptyList } from "./linked_set.ts";

/** A queue that gives the item of lowest priority first. */
export class Heap<T extends { readonly priority: number }> {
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

export class Fifo<T> {
  readonly #items: T[] = emptyList();
  #taken = 0;

  push(item: T): void {
    this.#items.push(item);
  }

  pop(): T | undefined {
    return this.#taken < this.#items.length ? this.#items[this.#taken++] : undefined;
  }
}
