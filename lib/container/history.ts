import type { Definition } from "../bean/definition.ts";
import type { Step } from "../errors/errors.ts";
import type { BeanReport, Report } from "../types/report.ts";

export type Warning = Report["warnings"][number];

export interface TimedStep {
  readonly step: Step;
  readonly at: number;
  /** NaN while it runs. */
  duration: number;
  readonly boot: boolean;
  earlier: TimedStep | undefined;
}

const NONE: readonly never[] = [];

/** What a report says of one bean. It holds no value and no hook, so it can outlive the app. */
export class History {
  phase = 0;
  needs: readonly string[] = NONE;
  state: BeanReport["state"] = "unbuilt";
  /** Only what applies to the bean is there. */
  notes: Pick<BeanReport, "tries" | "restarts" | "health"> | undefined;
  #latest: TimedStep | undefined;

  constructor(readonly name: string) {}

  /** Oldest first. */
  get steps(): TimedStep[] {
    const steps: TimedStep[] = [];
    for (let timed = this.#latest; timed; timed = timed.earlier) steps.unshift(timed);
    return steps;
  }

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

  noteState(state: BeanReport["state"]): void {
    if (this.state === "absent" && state === "released") return;
    // A failure stays on the record until the bean is tried again.
    if (this.state !== "failed" || state === "building" || state === "running") this.state = state;
  }

  /** Keeps the latest step of each kind during the boot, and the latest since. */
  noteStep(step: Step, at: number, boot: boolean): TimedStep {
    const timed: TimedStep = this.#latest = { step, at, duration: NaN, boot, earlier: this.#latest };
    let later = timed;
    while (later.earlier && (later.earlier.step !== step || later.earlier.boot !== boot)) {
      later = later.earlier;
    }
    later.earlier = later.earlier?.earlier;
    return timed;
  }
}
