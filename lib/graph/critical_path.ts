import type { BeanReport } from "../types/report.ts";

export type TimedStep = BeanReport["steps"][number];

/** A bean, with only the `acquire`, `init` and `start` steps that it ran during the boot. */
export type BootRecord = Pick<BeanReport, "name" | "needs" | "steps">;

export const endOf = ({ at, duration }: TimedStep): number => at + duration;

/** The chain of beans that the boot had to wait for. It is found backwards, from the end of the boot. */
export function criticalPath(beans: readonly BootRecord[]): string[] {
  return [...new Set([...lastStarts(beans), ...lastBuilds(beans)].reverse())];
}

/** The start that ended last, then the start that ended last before that one began, and so on. */
function lastStarts(beans: readonly BootRecord[]): string[] {
  const starts = beans
    .flatMap(({ name, steps }) =>
      steps.filter(({ step }) => step === "start").map((step) => ({ name, step }))
    )
    .sort((a, b) => endOf(b.step) - endOf(a.step));
  const path: string[] = [];
  let before = Infinity;
  for (const { name, step } of starts) {
    if (endOf(step) > before) continue;
    path.push(name);
    before = step.at;
  }
  return path;
}

/** The bean that was built last, then its dependency that was built last, and so on. */
function lastBuilds(beans: readonly BootRecord[]): string[] {
  const built = new Map<string, { readonly bean: BootRecord; readonly at: number }>();
  for (const bean of beans) {
    const last = bean.steps.findLast(({ step }) => step !== "start");
    if (last) built.set(bean.name, { bean, at: endOf(last) });
  }
  const path: string[] = [];
  for (let names: readonly string[] = [...built.keys()];;) {
    let latest: ReturnType<typeof built.get>;
    for (const name of names) if ((built.get(name)?.at ?? -1) > (latest?.at ?? -1)) latest = built.get(name);
    if (latest === undefined) return path;
    path.push(latest.bean.name);
    built.delete(latest.bean.name);
    names = latest.bean.needs;
  }
}
