import type { Definition } from "../bean/definition.ts";
import type { Step } from "../errors/errors.ts";
import type { Report } from "../types/report.ts";

export type Warning = Report["warnings"][number];
type Entry = Report["beans"][number];

export interface TimedStep {
  readonly step: Step;
  readonly at: number;
  /** NaN while it runs. */
  duration: number;
  readonly boot: boolean;
}

/** What a report says of one bean. It holds no value and no hook, so it can outlive the app. */
export class History {
  phase = 0;
  needs: readonly string[] = [];
  state: Entry["state"] = "unbuilt";
  readonly steps: TimedStep[] = [];
  /** Only what applies to the bean is there. */
  notes: Pick<Entry, "tries" | "restarts" | "health"> | undefined;

  constructor(readonly name: string) {}

  noteDefinition({ needs, restart }: Definition, phase: number): void {
    this.phase = phase;
    this.needs = needs.map(({ name }) => name);
    if (restart) this.notes = { restarts: 0, ...this.notes };
  }

  noteTries(tries: number): void {
    this.notes = { ...this.notes, tries };
  }

  noteRestart(): void {
    this.notes = { ...this.notes, restarts: (this.notes?.restarts ?? 0) + 1 };
  }

  noteHealth(health: "up" | "down"): void {
    this.notes = { ...this.notes, health };
  }

  noteState(state: Entry["state"]): void {
    if (this.state === "absent" && state === "released") return;
    // A failure stays on the record until the bean is tried again.
    if (this.state !== "failed" || state === "building" || state === "running") this.state = state;
  }

  /** Keeps the latest step of each kind during the boot, and the latest since. */
  noteStep(timed: TimedStep): void {
    const index = this.steps.findIndex(({ step, boot }) => step === timed.step && boot === timed.boot);
    if (index >= 0) this.steps.splice(index, 1);
    this.steps.push(timed);
  }
}
