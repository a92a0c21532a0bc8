/**
 * The usual phases. Any integer is a phase: they start from lowest to highest and stop from highest to lowest.
 *
 * @example
 * ```ts
 * import { App, Bean, Phase } from "@beanpole/core";
 *
 * const metrics = Bean.define("metrics", {
 *   phase: Phase.first,
 *   acquire: (): number[] => [],
 *   stop: (samples) => console.log(`flushed ${samples.length} samples, after everything else stopped`),
 * });
 * await using app = await App.start([metrics]);
 * ```
 */
export const Phase: {
  /** Starts before everything and stops after everything. */
  readonly first: number;
  /** 0, the phase of a bean that names none. */
  readonly default: number;
  /** Where servers listen: late to start and early to stop, with room on both sides. */
  readonly server: number;
  /** Starts after everything and stops before everything. */
  readonly last: number;
} = Object.freeze({
  first: Number.MIN_SAFE_INTEGER,
  default: 0,
  server: 2 ** 30,
  last: Number.MAX_SAFE_INTEGER,
});

export function phaseLabel(phase: number): string {
  const name = Object.entries(Phase).find(([, value]) => value === phase)?.[0];
  return name === undefined || phase === 0 ? `phase ${phase}` : `phase ${name}`;
}
