/** The links of an item in a `LinkedSet`. An item can be in only one set, and only that set writes the links. */
export interface Linked<T> {
  previous: T | undefined;
  next: T | undefined;
}

/**
 * An ordered set for items that come and go at a high rate. A `Set` leaves a chain of outgrown tables behind,
 * through which V8 keeps every past item alive until its next full collection.
 */
export class LinkedSet<T extends Linked<T>> {
  #first: T | undefined;
  #last: T | undefined;
  #size = 0;

  get size(): number {
    return this.#size;
  }

  get first(): T | undefined {
    return this.#first;
  }

  get isEmpty(): boolean {
    return this.#first === undefined;
  }

  has(item: T): boolean {
    return item.previous !== undefined || item === this.#first;
  }

  add(item: T): void {
    item.previous = this.#last;
    if (this.#last) this.#last.next = item;
    else this.#first = item;
    this.#last = item;
    this.#size++;
  }

  delete(item: T): boolean {
    if (!this.has(item)) return false;
    const { previous, next } = item;
    if (previous) previous.next = next;
    else this.#first = next;
    if (next) next.previous = previous;
    else this.#last = previous;
    item.previous = item.next = undefined;
    this.#size--;
    return true;
  }

  /** Removes and returns the newest item. */
  pop(): T | undefined {
    const last = this.#last;
    if (last) this.delete(last);
    return last;
  }

  /** A copy of the items, oldest first. */
  list(chosen?: (item: T) => unknown): T[] {
    const items: T[] = [];
    for (let item = this.#first; item; item = item.next) if (!chosen || chosen(item)) items.push(item);
    return items;
  }
}

const NONE: readonly never[] = [];

/**
 * Use this instead of `[]` for a list that lives as long as a request. When V8 sees that the arrays from one
 * literal survive some collections, it allocates later ones in the old generation. There, each array keeps its
 * whole request from being collected. For the same reason, small records that live as long are classes and not
 * object literals.
 */
export const emptyList = <T>(): T[] => NONE.slice();
