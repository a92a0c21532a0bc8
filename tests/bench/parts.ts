// Beans that count their acquisitions and releases, so that a run which skips work fails.

import type { Part } from "./peers/peer.ts";

export const counts = { acquired: 0, open: 0 };

export const HOOKS = {
  acquire: () => (counts.acquired++, counts.open++, {}),
  init: async () => {},
  // deno-lint-ignore require-await
  release: async () => void counts.open--,
};

export function verify(expected: number) {
  if (counts.acquired !== expected || counts.open !== 0) {
    throw new Error(`Acquired ${counts.acquired} of ${expected}, and left ${counts.open} open`);
  }
  counts.acquired = 0;
}

/** Ten levels, where each part needs three of the level below. */
export function graph(size: number): Part[] {
  const width = size / 10;
  return Array.from({ length: size }, (_, index) => {
    const below = (Math.floor(index / width) - 1) * width;
    const needs = below < 0 ? [] : [0, 1, 2].map((nth) => `b${below + (index * 7 + nth * 3) % width}`);
    return { name: `b${index}`, needs, ...HOOKS };
  });
}
