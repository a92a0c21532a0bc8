/** The median slope between all pairs of samples. A leak raises every one, and a one-off allocation only a few. */
export function slope(samples: readonly number[]) {
  const slopes = samples.flatMap((from, index) =>
    samples.slice(index + 1).map((to, gap) => (to - from) / (gap + 1))
  );
  return slopes.sort((a, b) => a - b)[slopes.length >> 1];
}
