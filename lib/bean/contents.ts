import { isObjectKeyword } from "effect/Predicate";
import { has } from "./fields.ts";

/** Reads only plain fields, because a getter could have side effects. */
function* contentsOf(holder: object): Iterable<unknown> {
  if (ArrayBuffer.isView(holder)) return;
  try {
    for (const key of Object.keys(holder)) yield Object.getOwnPropertyDescriptor(holder, key)?.value;
    if (holder instanceof Map || holder instanceof Set) yield* holder.values();
  } catch {
    // A proxy may throw when its keys are listed.
  }
}

/** The search skips the runtime's timers and sockets, because they refer to unrelated objects all over the process. */
const isRuntimeHandle = (value: object): boolean => value === globalThis || has(value, "unref");

/** Whether `value` is in the fields, arrays, maps or sets of `root`, at any depth. */
export function contains(root: unknown, value: object): boolean {
  const holders = new Set(isObjectKeyword(root) ? [root] : []);
  for (const holder of holders) {
    for (const held of contentsOf(holder)) {
      if (held === value) return true;
      if (isObjectKeyword(held) && !isRuntimeHandle(held)) holders.add(held);
    }
  }
  return false;
}
