// What a bean's needs hold before its `acquire` runs. If it returns one of those, the value is theirs to free.

import { isObjectKeyword } from "effect/Predicate";

const MAX_DEPTH = 3;
const MAX_ENTRIES = 256;

interface Place {
  readonly holder: object;
  readonly key: unknown;
  readonly depth: number;
}

/** Objects with more fields than are worth listing again. */
const large = new WeakSet<object>();

/** A getter could do anything, so only plain fields are read. */
function read(holder: object, key: unknown): unknown {
  if (holder instanceof Map) return Map.prototype.get.call(holder, key);
  return Object.getOwnPropertyDescriptor(holder, key as string)?.value;
}

function keysOf(holder: object): Iterable<unknown> {
  if (holder instanceof Map || Array.isArray(holder)) return holder.keys();
  if (ArrayBuffer.isView(holder) || large.has(holder)) return [];
  const keys = Object.keys(holder);
  if (keys.length > MAX_ENTRIES) large.add(holder);
  return keys;
}

/** The objects within a few fields of some roots, nearest first, each with where it was found. */
export class Holdings {
  readonly #places = new Map<unknown, Place>();

  constructor(roots: readonly unknown[]) {
    const holders = roots.filter(isObjectKeyword);
    let entries = 0;
    for (const holder of holders) {
      const depth = (this.#places.get(holder)?.depth ?? 0) + 1;
      if (depth > MAX_DEPTH) continue;
      try {
        for (const key of keysOf(holder)) {
          if (entries++ >= MAX_ENTRIES) return;
          const value = read(holder, key);
          if (!isObjectKeyword(value) || this.#places.has(value)) continue;
          this.#places.set(value, { holder, key, depth });
          if (typeof value === "object") holders.push(value);
        }
      } catch {
        // A proxy need not let itself be listed.
      }
    }
  }

  /** How `value` is held, if it is still where it was. A pool moves a connection that it hands out. */
  find(value: object): "field" | "collection" | undefined {
    const place = this.#places.get(value);
    if (place === undefined || read(place.holder, place.key) !== value) return undefined;
    return place.holder instanceof Map || Array.isArray(place.holder) ? "collection" : "field";
  }
}
