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

  constructor(readonly name: string) {}

  noteDefinition({ needs }: Definition, phase: number): void {
    this.phase = phase;
    this.needs = needs.map(({ name }) => name);
  }

  noteState(state: Entry["state"]): void {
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
