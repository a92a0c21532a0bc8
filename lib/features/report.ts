import type { History } from "../container/history.ts";
import type { AppContainer } from "../container/model.ts";
import { describeMillis, describeWarning, printable } from "../errors/describe.ts";
import type { Report } from "../types/report.ts";

type Data = ReturnType<Report["toJSON"]>;
type Timed = Data["beans"][number]["steps"][number];

type Snapshot = Pick<History, "name" | "needs" | "state" | "steps" | "notes">;

const WIDTH = 40;
const GLYPHS: Partial<Record<Timed["step"], string>> = { acquire: "░", init: "▒", start: "█" };

const endOf = ({ at, duration }: Timed): number => at + duration;

export function reportOf({ env }: AppContainer): Report {
  const now = env.now();
  // A step that is still running counts up to now.
  const histories = env.histories.map((history) => ({
    ...history,
    steps: history.steps.map((each) => ({
      ...each,
      duration: Number.isNaN(each.duration) ? now - each.at : each.duration,
    })),
  }));
  const data: Data = {
    bootTime: env.bootTime ?? now,
    criticalPath: criticalPath(histories),
    beans: histories.map(({ name, phase, needs, state, steps, notes }) => ({
      name,
      phase,
      needs,
      state,
      ...notes,
      steps: steps.map(({ step, at, duration }) => ({ step, at, duration })),
    })),
    warnings: [...env.warnings.values()],
  };
  const toString = (): string => timeline(data, histories);
  return Object.defineProperties({ ...data }, {
    toString: { value: toString },
    toJSON: { value: () => data },
    [Symbol.for("nodejs.util.inspect.custom")]: { value: toString },
  }) as Report;
}

const bootSteps = ({ steps }: Snapshot): Timed[] => steps.filter(({ boot, step }) => boot && step in GLYPHS);

/** Follows, back from the end of the boot, whatever each step had to wait for last. */
function criticalPath(histories: readonly Snapshot[]): string[] {
  const path: string[] = [];
  const starts = histories
    .flatMap((history) =>
      bootSteps(history).filter(({ step }) => step === "start").map((step) => ({ history, step }))
    )
    .sort((a, b) => endOf(b.step) - endOf(a.step));
  let before = Infinity;
  for (const { history, step } of starts) {
    if (endOf(step) > before) continue;
    path.push(history.name);
    before = step.at;
  }

  const built = new Map<string, { readonly history: Snapshot; readonly at: number }>();
  for (const history of histories) {
    const last = bootSteps(history).findLast(({ step }) => step !== "start");
    if (last) built.set(history.name, { history, at: endOf(last) });
  }
  for (let names: readonly string[] = [...built.keys()];;) {
    let latest: ReturnType<typeof built.get>;
    for (const name of names) if ((built.get(name)?.at ?? -1) > (latest?.at ?? -1)) latest = built.get(name);
    if (latest === undefined) break;
    path.push(latest.history.name);
    built.delete(latest.history.name);
    names = latest.history.needs;
  }
  return [...new Set(path.reverse())];
}

function describeState({ state, notes: { tries = 0, restarts = 0, health } = {} }: Snapshot): string {
  const words: string[] = [state];
  if (tries > 1) words.push(`${tries} tries`);
  if (restarts > 0) words.push(restarts === 1 ? "1 restart" : `${restarts} restarts`);
  if (health) words.push(`health ${health}`);
  return words.join(", ");
}

function timeline({ bootTime, criticalPath, warnings }: Data, histories: readonly Snapshot[]): string {
  const critical = new Set(criticalPath);
  const column = (time: number): number => Math.min(WIDTH - 1, Math.floor(time / (bootTime || 1) * WIDTH));
  const rows = histories.map((history) => {
    const steps = bootSteps(history);
    const bar = Array<string>(WIDTH).fill(" ");
    // The longest step is drawn last, so that an instant one does not hide it.
    for (const step of steps.toSorted((a, b) => a.duration - b.duration)) {
      bar.fill(GLYPHS[step.step]!, column(step.at), column(endOf(step)) + 1);
    }
    const time = steps.length === 0
      ? ""
      : describeMillis(steps.reduce((sum, { duration }) => sum + duration, 0));
    return {
      history,
      name: printable(history.name),
      bar: bar.join(""),
      time,
      at: steps[0]?.at ?? Number.MAX_VALUE,
    };
  }).sort((a, b) => a.at - b.at);
  const width = rows.reduce((widest, { name }) => Math.max(widest, name.length), 0);
  return [
    `Boot took ${describeMillis(bootTime)}  (░ acquire  ▒ init  █ start  * critical path)`,
    ...rows.map(({ history, name, bar, time }) =>
      `${critical.has(history.name) ? "*" : " "} ${name.padEnd(width)} |${bar}| ${time.padStart(8)}  ${
        describeState(history)
      }`
    ),
    `Critical path: ${criticalPath.map(printable).join(" -> ") || "none"}`,
    ...warnings.map((warning) => printable(describeWarning(warning))),
  ].join("\n");
}
