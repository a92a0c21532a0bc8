import type * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Tracer from "effect/Tracer";
import { type Definition, type DepValues, isStartable } from "../bean/definition.ts";
import type { Step } from "../errors/errors.ts";
import type { Failures } from "../errors/failures.ts";
import type { Outcome, Timekeeper } from "../kernel/call.ts";
import { Finalizers } from "../kernel/finalizers.ts";
import { emptyList } from "../kernel/linked_set.ts";
import { Observable, transition, type Transitions } from "../kernel/state.ts";
import type { Task } from "../kernel/walk.ts";
import { inHook } from "./ambient.ts";
import type { History } from "./history.ts";
import type {
  Attempt,
  Container,
  Instance,
  InstanceState,
  Ownership,
  Runner,
  Slot,
  StartLevel,
  StepCall,
  StepFinalizers,
  StepHook,
} from "./model.ts";
import { reportLate } from "./runner.ts";

export const INSTANCE_STATES: Transitions<InstanceState> = {
  claimed: ["building", "idle", "absent", "releasing"],
  building: ["building", "idle", "failed", "absent"],
  absent: ["releasing"],
  failed: ["releasing"],
  idle: ["starting", "releasing"],
  starting: ["running", "startFailed"],
  running: ["stopping"],
  startFailed: ["stopping"],
  stopping: ["idle"],
  releasing: ["released"],
  released: [],
};

const NO_DEPS: DepValues = {};

class InstanceMachine extends Observable implements Instance {
  readonly definition: Definition;
  readonly owner: Instance;
  needs: Instance[] = emptyList();
  state: InstanceState = "claimed";
  isPublished = false;
  deps = NO_DEPS;
  raw: unknown;
  value: unknown;
  onRelease: StepFinalizers | undefined;
  onStop: StepFinalizers | undefined;
  failures: Failures | undefined;
  nested: Instance[] | undefined;
  delegates: readonly Runner[] | undefined;
  ownership: Ownership | undefined;
  span: Tracer.Span | undefined;
  call: StepCall | undefined;
  requests: Set<Attempt> | undefined;
  task: Task<Instance> | undefined;
  previous: Instance | undefined;
  next: Instance | undefined;
  #lookedUp: Set<Instance> | undefined;

  constructor(
    readonly slot: Slot,
    readonly container: Container,
    public attempt: Attempt | undefined,
    consumer: Instance | undefined,
    readonly context: Context.Context<never> | undefined,
  ) {
    super();
    this.definition = slot.definition;
    this.owner = consumer?.owner ?? this;
  }

  get name(): string {
    return this.definition.name;
  }

  get rank(): number {
    return this.slot.rank;
  }

  get phase(): number {
    return this.slot.phase;
  }

  get timekeeper(): Timekeeper {
    return this.container.app.env;
  }

  get declaredNeeds(): readonly Instance[] {
    return this.#lookedUp ? this.needs.filter((need) => !this.#lookedUp!.has(need)) : this.needs;
  }

  get isReady(): boolean {
    return this.isPublished && this.state !== "releasing" && this.state !== "released";
  }

  get isBusy(): boolean {
    const { state, call } = this;
    return state === "building" || state === "starting" || state === "stopping" || call?.step === "commit";
  }

  get startLevel(): StartLevel {
    const { level, exceptions } = this.container.target;
    return exceptions?.get(this.owner.slot) ?? level;
  }

  get shouldRun(): boolean {
    return isCovered(this, this.startLevel);
  }

  services(): Context.Context<never> {
    let services = this.context ?? this.container.app.env.context;
    this.definition.needs.forEach(({ key }, index) => {
      const { state, value } = this.needs[index];
      if (state !== "absent") services = Context.add(services, key, value);
    });
    return this.span ? Context.add(services, Tracer.ParentSpan, this.span) : services;
  }

  enter(call: StepCall, hook: StepHook): Outcome | undefined {
    // Nothing that it looks up by then can change the order.
    if (call.step === "release") return call.invoke(hook);
    const outcome = inHook(this, call, hook, this.slot.mayWait(call.step));
    this.slot.noteHook(call.step, outcome === undefined);
    return outcome;
  }

  failedLate(call: StepCall, cause: Cause.Cause<unknown>): void {
    reportLate(this, call, cause);
  }

  setNeeds(needs: Instance[]): void {
    this.needs = needs;
  }

  addNeed(need: Instance, how?: "looked up"): void {
    this.needs.push(need);
    if (how) (this.#lookedUp ??= new Set()).add(need);
  }

  addNested(instance: Instance): void {
    this.needs.push(instance);
    this.delegates = this.nested ??= [];
    this.nested.push(instance);
  }

  delegateTo(delegates: readonly Runner[]): void {
    this.delegates = delegates;
  }

  beginBuild(): StepFinalizers {
    this.#enter("building", "building");
    const deps: Record<string, unknown> = this.deps = {};
    const { needs } = this.definition;
    for (let index = 0; index < needs.length; index++) {
      const { alias, kind } = needs[index];
      const need = this.needs[index];
      if (alias === undefined || (kind === "member" && need.state === "absent")) continue;
      deps[alias] = kind === "provider"
        ? this.container.app.features.providerOf(this, needs[index], need)
        : need.value;
    }
    return this.onRelease = new Finalizers<Step>(this, "release");
  }

  setValue(raw: unknown, value: unknown): void {
    this.raw = raw;
    this.value = value;
  }

  endBuild(state: "idle" | "failed" | "absent"): void {
    this.#enter(state, state === "absent" ? state : undefined);
  }

  publish(): void {
    this.isPublished = true;
    this.container.revise();
    if (this.state === "idle") historyOf(this)?.noteState("ready");
    this.changed();
  }

  leaveAttempt(): void {
    this.attempt = undefined;
    this.changed();
  }

  blame(failures: Failures): void {
    this.failures = failures;
  }

  beginStart(): StepFinalizers {
    this.#enter("starting");
    return this.onStop = new Finalizers<Step>(this, "stop");
  }

  endStart(succeeded: boolean): void {
    if (succeeded) this.#enter("running", "running");
    else this.#enter("startFailed");
  }

  beginStop(): void {
    this.#enter("stopping");
  }

  endStop(): void {
    this.onStop = undefined;
    this.#enter("idle", "stopped");
  }

  beginRelease(): void {
    this.#enter("releasing");
  }

  endRelease(): void {
    this.#enter("released", this.onRelease && "released");
    this.container.instances.delete(this);
    this.container.unsetLive(this);
    this.container.revise();
  }

  #enter(state: InstanceState, reported?: History["state"]): void {
    this.state = transition(INSTANCE_STATES, this.state, state);
    if (reported) historyOf(this)?.noteState(reported);
    this.changed();
  }
}

/** An instance that `attempt` is to build. With a `context`, it is nested in another's hook. */
export const makeInstance = (
  slot: Slot,
  attempt: Attempt,
  consumer: Instance | undefined,
  context?: Context.Context<never>,
): Instance => new InstanceMachine(slot, attempt.container, attempt, consumer, context);

/** An instance for a value that the container neither builds nor releases. */
export function givenInstance(
  slot: Slot,
  container: Container,
  value: unknown,
  state: "idle" | "absent" = "idle",
): Instance {
  const instance = new InstanceMachine(slot, container, undefined, undefined, undefined);
  instance.setValue(value, value);
  instance.endBuild(state);
  instance.publish();
  return instance;
}

/** A report is of an app's own beans, not of their instances in scopes. */
export const historyOf = ({ slot, container }: Instance): History | undefined =>
  slot.home === container ? slot.history : undefined;

export const isCovered = ({ definition, state }: Instance, level: StartLevel): boolean =>
  isStartable(definition) && state !== "absent" &&
  (level === "all" || (level === "auto" && definition.autoStart));

export const needsOf = (instance: Instance): readonly Instance[] => instance.needs;
export const declaredNeedsOf = (instance: Instance): readonly Instance[] => instance.declaredNeeds;
