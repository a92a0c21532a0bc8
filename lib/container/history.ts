import type { Definition } from "../bean/definition.ts";
import type { Step } from "../errors/errors.ts";
import type { BeanReport, Report } from "../types/report.ts";

export type Warning = Report["warnings"][number];

export interface TimedStep {
  readonly step: Step;
  readonly at: number;
  /** NaN while the step runs. */
  duration: number;
  readonly boot: boolean;
  earlier: TimedStep | undefined;
}

const NONE: readonly never[] = [];

/** The report's data for one bean. It refers to no value and no hook, so it can be kept after the app has closed. */
export class History {
  phase = 0;
  needs: readonly string[] = NONE;
  state: BeanReport["state"] = "unbuilt";
  /** Has only the fields that apply to the bean. */
  notes: Pick<BeanReport, "tries" | "restarts" | "health"> | undefined;
  /** For a bean that has an instance for each key: the instances that exist now. */
  instances: Set<InstanceHistory> | undefined;
  #latest: TimedStep | undefined;

  constructor(readonly name: string) {}

  /** Oldest first. */
  get steps(): TimedStep[] {
    const steps: TimedStep[] = [];
    for (let timed = this.#latest; timed; timed = timed.earlier) steps.unshift(timed);
    return steps;
  }

  noteDefinition({ needs, restart, delegate }: Definition, phase: number): void {
    this.phase = phase;
    this.instances = delegate && (this.instances ?? new Set());
    this.needs = needs.map(({ name }) => name);
    if (restart ?? delegate?.bean.restart) this.notes = { restarts: 0, ...this.notes };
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

  /** Records a step. Of each kind of step, only two are kept: the latest in the boot, and the latest after the boot. */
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

/** A row shows the first of these states that any of its instances has. One failed instance does not fail the row. */
const ROW_STATES = ["running", "ready", "stopped", "building"] as const;

/** The record of one of several instances that share a row in the report. */
export class InstanceHistory extends History {
  /** How many scopes are using the instance or waiting for it. */
  scopes = 0;

  constructor(readonly row: History, readonly key: string) {
    super(row.name);
    row.instances?.add(this);
  }

  /** The state and health of `row`, as they follow from its instances. */
  static summaryOf(row: History): Pick<BeanReport, "state" | "health" | "instances"> {
    const instances = [...row.instances!].map(({ key, state, scopes, notes }) => (
      { key, state, scopes, ...notes?.health && { health: notes.health } }
    ));
    const state = ROW_STATES.find((state) => instances.some((each) => each.state === state)) ?? row.state;
    const health = (["down", "up"] as const).find((health) =>
      instances.some((each) => each.health === health)
    );
    return { state, ...health && { health }, instances };
  }

  countScopes(change: number): void {
    this.scopes += change;
  }

  remove(): void {
    this.row.instances?.delete(this);
    if (this.state === "released") this.row.noteState("released");
  }

  override noteTries(tries: number): void {
    this.row.noteTries(tries);
  }

  override noteRestart(): void {
    this.row.noteRestart();
  }

  override noteStep(step: Step, at: number, boot: boolean): TimedStep {
    return this.row.noteStep(step, at, boot);
  }
}
