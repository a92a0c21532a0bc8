// Stands in for @std/async 1.5 where JSR cannot be reached. The signature is the same.

import { setTimeout } from "node:timers/promises";

export interface DelayOptions {
  signal?: AbortSignal;
  persistent?: boolean;
}

export function delay(ms: number, options: DelayOptions = {}): Promise<void> {
  const { signal, persistent = true } = options;
  return setTimeout(ms, undefined, { signal, ref: persistent }).catch(() => Promise.reject(signal?.reason));
}
