// Stands in for @std/async 1.5 where JSR cannot be reached. It has the parts that the tests and recipes use.

import { setTimeout } from "node:timers/promises";

export interface DelayOptions {
  signal?: AbortSignal;
  persistent?: boolean;
}

export function delay(ms: number, options: DelayOptions = {}): Promise<void> {
  const { signal, persistent = true } = options;
  return setTimeout(ms, undefined, { signal, ref: persistent }).catch(() => Promise.reject(signal?.reason));
}

export interface DeadlineOptions {
  signal?: AbortSignal;
}

export async function deadline<T>(
  promise: Promise<T>,
  ms: number,
  options: DeadlineOptions = {},
): Promise<T> {
  const over = new AbortController();
  const signal = AbortSignal.any([over.signal, options.signal ?? []].flat());
  const late = delay(ms, { signal }).then(() =>
    Promise.reject(new DOMException("Signal timed out.", "TimeoutError"))
  );
  try {
    return await Promise.race([promise, late]);
  } finally {
    over.abort();
  }
}

export interface DebouncedFunction<T extends unknown[]> {
  (...args: T): void;
  clear(): void;
  flush(): void;
}

export function debounce<T extends unknown[]>(fn: (...args: T) => void, wait: number): DebouncedFunction<T> {
  let waiting: { args: T; timer: ReturnType<typeof globalThis.setTimeout> } | undefined;
  function clear() {
    clearTimeout(waiting?.timer);
    waiting = undefined;
  }
  function flush() {
    const args = waiting?.args;
    clear();
    if (args) fn(...args);
  }
  function call(...args: T) {
    clear();
    waiting = { args, timer: globalThis.setTimeout(flush, wait) };
  }
  return Object.assign(call, { clear, flush });
}
