export const median = (values: readonly number[]) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** The bytes in use after a full collection. */
export function heap() {
  (globalThis as unknown as { gc(): void }).gc();
  return Deno.memoryUsage().heapUsed;
}
