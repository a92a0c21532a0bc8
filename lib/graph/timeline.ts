// A report as text, which fits one screen however large the app is.

import { describeMillis, describeWarning, printable, userText } from "../errors/describe.ts";
import { describeBean } from "../errors/errors.ts";
import { describeAge, describeScope, describeStep, firstFew } from "../errors/waiting.ts";
import type { BeanReport, Report } from "../types/report.ts";
import { endOf, type TimedStep } from "./critical_path.ts";

/** A report's data, in which a tenant's pending step also has the tenant's key. */
export interface TimelineData extends ReturnType<Report["toJSON"]> {
  readonly pending: readonly (Report["pending"][number] & { readonly key?: string })[];
}

const SCREEN_LINES = 24;
const LINE_WIDTH = 100;
const BAR_WIDTH = 40;
const NAME_WIDTH = 28;
const SHORT_NAME = 12;
/** How many warnings are printed. The rest are counted. */
const MAX_WARNINGS = 3;

/** The steps that a boot is made of, each with the character that draws it. */
export const GLYPHS: Partial<Record<TimedStep["step"], string>> = { acquire: "░", init: "▒", start: "█" };

interface Row {
  readonly bean: BeanReport;
  /** Its steps during the boot, and their total time. */
  readonly steps: readonly TimedStep[];
  readonly time: number;
  readonly isCritical: boolean;
}

/** `bootSteps` has the steps of each of `data.beans`, in the same order. */
export function timeline(
  data: TimelineData,
  bootSteps: readonly (readonly TimedStep[])[],
  isBooting: boolean,
): string {
  const critical = new Set(data.criticalPath);
  const all = data.beans.map((bean, index): Row => ({
    bean,
    steps: bootSteps[index],
    time: bootSteps[index].reduce((sum, { duration }) => sum + duration, 0),
    isCritical: critical.has(bean.name),
  }));
  const footer = [`Critical path: ${describePath(data.criticalPath)}`, ...activity(data), ...warnings(data)];
  // A warning is printed whole, so it may wrap.
  const room = SCREEN_LINES - 1 -
    footer.reduce((sum, line) => sum + Math.min(3, Math.ceil(line.length / LINE_WIDTH)), 0);
  const shown = all.length <= room ? all : mostTelling(all, data, room - 1);
  const time = describeMillis(data.bootTime);
  return [
    `Boot ${
      isBooting ? `has taken ${time} so far` : `took ${time}`
    }  (░ acquire  ▒ init  █ start  * critical path)`,
    ...draw(shown, data.bootTime),
    ...shown.length < all.length ? [describeRest(all.filter((row) => !shown.includes(row)))] : [],
    ...footer,
  ].join("\n");
}

const isSick = ({ state, health }: { readonly state: string; readonly health?: string }): boolean =>
  state === "failed" || health === "down";

/** Chooses what has failed or is pending, then the critical path, then the rest. In each group the slowest come first. */
function mostTelling(rows: readonly Row[], { pending }: TimelineData, count: number): Row[] {
  const busy = new Set(pending.map(({ bean }) => bean));
  const rank = ({ bean, isCritical }: Row): number =>
    isSick(bean) || bean.instances?.some(isSick) ? 0 : busy.has(bean.name) ? 1 : isCritical ? 2 : 3;
  return rows.toSorted((a, b) => rank(a) - rank(b) || b.time - a.time).slice(0, count);
}

function draw(rows: readonly Row[], bootTime: number): string[] {
  const nameOf = ({ bean }: Row): string => userText(bean.name, NAME_WIDTH);
  const beganAt = ({ steps }: Row): number => steps[0]?.at ?? Number.MAX_VALUE;
  const width = Math.max(...rows.map((row) => nameOf(row).length));
  // Long names take their room from the bar, so that a row does not wrap.
  const barWidth = BAR_WIDTH - Math.max(0, width - SHORT_NAME);
  const column = (time: number): number =>
    Math.min(barWidth - 1, Math.floor(time / (bootTime || 1) * barWidth));
  return rows.toSorted((a, b) => beganAt(a) - beganAt(b)).map((row) => {
    const bar = Array<string>(barWidth).fill(" ");
    // The longest step is drawn last, so that a very short one does not hide it.
    for (const step of row.steps.toSorted((a, b) => a.duration - b.duration)) {
      bar.fill(GLYPHS[step.step]!, column(step.at), column(endOf(step)) + 1);
    }
    const name = `${row.isCritical ? "*" : " "} ${nameOf(row).padEnd(width)}`;
    const time = row.steps.length === 0 ? "" : describeMillis(row.time);
    return `${name} |${bar.join("")}| ${time.padStart(8)}  ${describeState(row.bean)}`;
  });
}

const count = (number: number, noun: string): string => `${number} ${noun}${number === 1 ? "" : "s"}`;

function describeState({ state, tries = 0, restarts = 0, health, instances = [] }: BeanReport): string {
  const words: string[] = [state];
  if (tries > 1) words.push(`${tries} tries`);
  if (restarts > 0) words.push(count(restarts, "restart"));
  if (health) words.push(`health ${health}`);
  if (instances.length > 0) words.push(count(instances.length, "tenant"));
  return words.join(", ");
}

function describeRest(rows: readonly Row[]): string {
  const counts = new Map<string, number>();
  for (const { bean } of rows) {
    const state = bean.health === "down" ? "down" : bean.state;
    counts.set(state, (counts.get(state) ?? 0) + 1);
  }
  return `  and ${rows.length} more: ${
    [...counts].map(([state, number]) => `${number} ${state}`).join(", ")
  }`;
}

/** A path that is too long for its line keeps its two ends. */
function describePath(path: readonly string[]): string {
  const names = path.map((name) => userText(name, NAME_WIDTH));
  let text = names.join(" -> ") || "none";
  for (let ends = Math.min(10, (names.length - 1) >> 1); ends > 0 && text.length > LINE_WIDTH - 15; ends--) {
    text = [...names.slice(0, ends), `(${names.length - 2 * ends} more)`, ...names.slice(-ends)].join(" -> ");
  }
  return text;
}

/** One line that names as many of the first few items as fit, or no line if there are none. */
function summary<T>(title: string, items: readonly T[], describe: (item: T) => string): string[] {
  if (items.length === 0) return [];
  const line = (limit: number): string => printable(`${title}: ${firstFew(items, limit, describe)}`);
  let limit = Math.min(items.length, 10);
  while (limit > 1 && line(limit).length > LINE_WIDTH) limit--;
  return [line(limit)];
}

function activity({ beans, pending, scopes }: TimelineData): string[] {
  const sick = beans.flatMap(({ name, instances = [] }) =>
    instances.filter(isSick).map(({ key }) => describeBean({ bean: name, key }))
  );
  return [
    ...summary("Sick tenants", sick, String),
    ...summary("Pending", pending, (each) => `${describeStep(each)} for ${describeAge(each.age)}`),
    ...summary("Open scopes", scopes, describeScope),
  ];
}

function warnings({ warnings }: TimelineData): string[] {
  const lines = warnings.slice(0, MAX_WARNINGS).map((warning) => printable(describeWarning(warning)));
  return warnings.length > MAX_WARNINGS
    ? [...lines, `and ${count(warnings.length - MAX_WARNINGS, "more warning")}`]
    : lines;
}
