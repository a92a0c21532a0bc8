import type * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Tracer from "effect/Tracer";
import { deadlineOf, ownDeadlineOf } from "../bean/deadlines.ts";
import { type Definition, type DepValues, isStartable } from "../bean/definition.ts";
import type { Step } from "../errors/errors.ts";
import type { Failures } from "../errors/failures.ts";
import type { Timekeeper } from "../kernel/call.ts";
import type { Deadline } from "../kernel/deadline.ts";
import { Finalizers } from "../kernel/finalizers.ts";
import { emptyList } from "../kernel/linked_set.ts";
import { Observable, transition, type Transitions } from "../kernel/state.ts";
import { type Activate, inHook } from "./ambient.ts";
import type { History } from "./history.ts";
import type {
  Attempt,
  Container,
  Instance,
  Slot,
  StartLevel,
  StepCall,
  StepFinalizers,
  StepHook,
} from "./model.ts";
import { describeWork, reportLate, type Runner } from "./runner.ts";

export const INSTANCE_STATES = {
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
} as const satisfies Transitions<string>;

type InstanceState = keyof typeof INSTANCE_STATES;

/** How an instance came by another that is not among its needs. The later of two has the higher `turn`. */
export interface Lookup {
  readonly how: "fetched" | "provided";
  readonly turn: number;
}

/** Something that needs an instance, and that may be built or come into use while a stop is under way. */
interface User {
  readonly keepsNeedsRunning: boolean;
}

let lookups = 0;

interface Ownership {
  /** The bean's value, if this instance is the one that must free it. */
  claimed?: object;
  /** What was given to `ctx.use` and has not been freed yet. */
  pending?: Set<unknown>;
  /** What `ctx.use` has taken over in this try, so that no release is inferred for it. */
  used?: Set<unknown>;
  /** The warning to give if the bean registers no cleanup. */
  doubt?: string;
}

/** One value of a bean, from before its `acquire` until after its release. */
export class InstanceMachine extends Observable implements Runner {
  readonly definition: Definition;
  readonly name: string;
  /** The instance that it was made for and shares the fate of. Itself, unless it is transient or nested. */
  readonly owner: Instance;
  /** First one for each of the definition's needs, which is absent if nothing meets it yet. Then any that only order it. */
  readonly needs: Instance[] = emptyList();
  /** These order it within a phase, but move no phase. */
  lookups: Map<Instance, Lookup> | undefined;
  state: InstanceState = "claimed";
  /** Whether `value` has been handed out. It stays so through the release. */
  isPublished = false;
  deps: DepValues = {};
  raw: unknown;
  /** What others see, which a processor may have put in the place of `raw`. */
  value: unknown;
  /** What ends with its release. */
  onRelease: StepFinalizers | undefined;
  /** What ends with its stop. It is there from the moment its start begins, even if that fails. */
  onStop: StepFinalizers | undefined;
  /** Why it was not built, for those who waited. */
  failures: Failures | undefined;
  /** The instances whose steps run inside its own hooks. */
  inner: Instance[] | undefined;
  /** Written only by `steps/ownership.ts`. */
  readonly ownership: Ownership = {};
  /** The span of the step that it is in. */
  span: (Tracer.Span & { readonly activate?: Activate }) | undefined;
  call: StepCall | undefined;
  requests: Set<Attempt> | undefined;
  previous: Instance | undefined;
  next: Instance | undefined;
  #users: Set<User> | undefined;

  constructor(
    readonly slot: Slot,
    readonly container: Container,
    /** The attempt that is building it. */
    public attempt?: Attempt,
    consumer?: Instance,
    /** If it is nested in another's hook: the services that it was given there. */
    readonly context?: Context.Context<never>,
  ) {
    super();
    this.definition = slot.definition;
    this.name = slot.definition.name;
    this.owner = consumer?.owner ?? this;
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

  get isReady(): boolean {
    return this.isPublished && this.state !== "releasing" && this.state !== "released";
  }

  get isBusy(): boolean {
    const { state, call } = this;
    return state === "building" || state === "starting" || state === "stopping" || call?.step === "commit";
  }

  /** Whether its container wants it started, even if it has no `start` or `stop`. */
  get startLevel(): StartLevel {
    const { level, exceptions } = this.container.target;
    const { slot } = this.owner;
    return slot.startLevel ?? exceptions?.get(slot) ?? level;
  }

  get shouldRun(): boolean {
    return isCovered(this, this.startLevel);
  }

  /** Whether its slot keeps it running, whatever its container wants. */
  get isPinned(): boolean {
    return this.owner.slot.startLevel === "all";
  }

  /** Whether a close or a replacement must put its stop off until scopes have ended. */
  get isInUse(): boolean {
    return (this.isPinned && this.onStop !== undefined) ||
      [...this.#users ?? []].some((user) => user.keepsNeedsRunning);
  }

  get keyText(): string | undefined {
    return this.owner.slot.keyText;
  }

  deadlineFor(step: Step): Deadline {
    return ownDeadlineOf(this.definition, step) ??
      deadlineOf(this.container.app.env.settings, step, this.phase);
  }

  addUser(user: User): void {
    (this.#users ??= new Set()).add(user);
  }

  removeUser(user: User): void {
    this.#users?.delete(user);
  }

  services(step?: Step): Context.Context<never> {
    let services = this.context ?? this.container.app.env.context;
    this.definition.needs.forEach(({ key }, index) => {
      const { state, value } = this.needs[index];
      if (state !== "absent") services = Context.add(services, key, value);
    });
    return this.span && !this.#leavesTrace(step)
      ? Context.add(services, Tracer.ParentSpan, this.span)
      : services;
  }

  enter(call: StepCall, hook: StepHook): unknown {
    const { container, span } = this;
    const activate = span?.activate && this.#leavesTrace(call.step)
      ? container.app.inBootContext
      : span?.activate;
    // Nothing that a release looks up can change the order any more.
    return call.step === "release" && !activate ? hook(call) : inHook(call, call, hook, activate);
  }

  /** A singleton's task outlasts the step that forks it, and so is no part of that step's trace. */
  #leavesTrace(step: Step | undefined): boolean {
    return step === "fork" && this.container.kind === "app";
  }

  /** A server's `stop` waits for its own requests. Another bean's may be waiting for jobs, as a consumer's does. */
  waitingFor(step: Step): string | undefined {
    if (step !== "stop" || this.container.kind !== "app") return undefined;
    const server = this.definition.isServer ? this.name : undefined;
    return describeWork(this.container, (scope) => scope.origin.server === server);
  }

  failedLate(call: StepCall, cause: Cause.Cause<unknown>): void {
    reportLate(this, call, cause);
  }

  /** The inner step is the one to name, and the cleanups behind it must have their turn. */
  isWaitingForNestedStep(): boolean {
    const { inner = [], timekeeper } = this;
    const counts = (each: Instance): boolean => !timekeeper.expiry || each.timekeeper.expiry !== undefined;
    return inner.some((each) => each.call?.hasDeadline && counts(each));
  }

  lookUp(need: Instance, how: Lookup["how"]): void {
    const known = this.lookups?.get(need);
    if (known?.how === "fetched" || known?.how === how) return;
    (this.lookups ??= new Map()).set(need, { how, turn: known?.turn ?? lookups++ });
  }

  setInner(instances: Instance[]): void {
    this.inner = instances;
  }

  setSpan(span: Tracer.Span | undefined): void {
    this.span = span;
  }

  beginBuild(): void {
    this.#enter("building", "building");
    this.setValue(undefined, undefined);
    const deps: Record<string, unknown> = this.deps = {};
    this.definition.needs.forEach((need, index) => {
      const given = this.needs[index];
      if (need.alias === undefined || (need.kind === "member" && given.state === "absent")) return;
      deps[need.alias] = need.kind === "provider"
        ? this.container.app.features.providerOf(this, need, given)
        : given.value;
    });
    this.onRelease = new Finalizers<Step>(this, "release");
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
    this.state = transition<InstanceState>(INSTANCE_STATES, this.state, state);
    if (reported) historyOf(this)?.noteState(reported);
    this.changed();
  }
}

/** An instance for a value that the container neither builds nor releases. */
export function givenInstance(
  slot: Slot,
  container: Container,
  value: unknown,
  state: "idle" | "absent" = "idle",
): Instance {
  const instance = new InstanceMachine(slot, container);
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

/** All that must outlive it. */
export const usedBy = ({ needs, lookups }: Instance): readonly Instance[] =>
  lookups ? [...needs, ...lookups.keys()] : needs;

/** The same for a walk that must cost no more in a larger app. No path leaves a container and comes back. */
export const localNeedsOf = ({ needs, container }: Instance): readonly Instance[] =>
  needs.filter((need) => need.container === container);
