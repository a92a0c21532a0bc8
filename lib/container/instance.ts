import type * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Tracer from "effect/Tracer";
import { deadlineOf, ownDeadlineOf } from "../bean/deadlines.ts";
import { type Definition, type DepValues, isStartable } from "../bean/definition.ts";
import type { Step } from "../errors/errors.ts";
import type { Failures } from "../errors/failures.ts";
import { dependenciesFirst } from "../graph/order.ts";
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

/** How an instance got another that is not among its needs. A later lookup has a higher `turn`. */
export interface Lookup {
  readonly how: "fetched" | "provided";
  readonly turn: number;
}

/** A user of an instance that can appear while a stop is in progress, such as a tenant. */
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
  /**
   * The instance that this one was made for, and is released with. It is `this`, unless this is transient or
   * nested.
   */
  readonly owner: Instance;
  /** One instance for each of the definition's needs, or an absent placeholder. Later entries only affect the order. */
  readonly needs: Instance[] = emptyList();
  /** The instances that this one has looked up at run time. They affect the order within a phase, but not the phase. */
  lookups: Map<Instance, Lookup> | undefined;
  state: InstanceState = "claimed";
  /** Whether `value` has been made available to others. This stays true during and after the release. */
  isPublished = false;
  deps: DepValues = {};
  raw: unknown;
  /** The value that other beans see. A processor may have made it differ from `raw`. */
  value: unknown;
  /** The finalizers that run at the release. */
  onRelease: StepFinalizers | undefined;
  /** The finalizers that run at the stop. They exist from the beginning of the start, even if the start fails. */
  onStop: StepFinalizers | undefined;
  /** Why the build failed, for other attempts that were waiting for this instance. */
  failures: Failures | undefined;
  /** The instances whose steps run inside this instance's hooks. */
  inner: Instance[] | undefined;
  /** Written only by `steps/ownership.ts`. */
  readonly ownership: Ownership = {};
  /** The span of the current step. */
  span: (Tracer.Span & { readonly activate?: Activate }) | undefined;
  call: StepCall | undefined;
  requests: Set<Attempt> | undefined;
  previous: Instance | undefined;
  next: Instance | undefined;
  #users: Set<User> | undefined;

  constructor(
    readonly slot: Slot,
    readonly container: Container,
    /** The attempt that is building this instance. */
    public attempt?: Attempt,
    consumer?: Instance,
    /** For an instance that is nested in another bean's layer: the services that the layer gave it. */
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

  /** The start level that applies to this instance, even if it has no `start` or `stop`. */
  get startLevel(): StartLevel {
    const { level, exceptions } = this.container.target;
    const { slot } = this.owner;
    return slot.startLevel ?? exceptions?.get(slot) ?? level;
  }

  get shouldRun(): boolean {
    return isCovered(this, this.startLevel);
  }

  /** Whether the instance's slot keeps it running, whatever its container wants. A tenant that is in use is pinned. */
  get isPinned(): boolean {
    return this.owner.slot.startLevel === "all";
  }

  /** Whether a close or a replacement must delay this instance's stop until scopes have ended. */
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
    // A release needs no async context of its own, because its lookups can no longer change the order.
    return call.step === "release" && !activate ? hook(call) : inHook(call, call, hook, activate);
  }

  /** A singleton's task outlasts the step that forks it, so the task is not part of that step's trace. */
  #leavesTrace(step: Step | undefined): boolean {
    return step === "fork" && this.container.kind === "app";
  }

  /**
   * A server's `stop` waits for its own requests. Another bean's `stop`, such as a consumer's, may wait for other
   * scopes.
   */
  waitingFor(step: Step): string | undefined {
    if (step !== "stop" || this.container.kind !== "app") return undefined;
    const server = this.definition.isServer ? this.name : undefined;
    return describeWork(this.container, (scope) => scope.origin.server === server);
  }

  failedLate(call: StepCall, cause: Cause.Cause<unknown>): void {
    reportLate(this, call, cause);
  }

  /** Extends this instance's deadline, so that the nested step times out first and its remaining cleanups still run. */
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

  holdBack(): void {
    this.container.app.root.held.add(this);
  }

  beginStart(): StepFinalizers {
    this.#enter("starting");
    return this.onStop = new Finalizers<Step>(this, "stop");
  }

  endStart(succeeded: boolean): void {
    this.container.app.root.held.delete(this);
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
    if (this.container.kind === "app") this.container.root.held.delete(this);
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

/** The instance's record in the report. An instance in a scope has none. */
export const historyOf = ({ slot, container }: Instance): History | undefined =>
  slot.home === container ? slot.history : undefined;

export const isCovered = ({ definition, state }: Instance, level: StartLevel): boolean =>
  isStartable(definition) && state !== "absent" &&
  (level === "all" || (level === "auto" && definition.autoStart));

export const needsOf = (instance: Instance): readonly Instance[] => instance.needs;

/** The instances that must outlive this one: its needs and its lookups. */
export const dependenciesOf = ({ needs, lookups }: Instance): readonly Instance[] =>
  lookups ? [...needs, ...lookups.keys()] : needs;

/**
 * The needs in the same container, so that a scope's walk does not grow with the app. The order stays correct,
 * because no path of needs leaves a container and comes back.
 */
export const localNeedsOf = ({ needs, container }: Instance): readonly Instance[] =>
  needs.filter((need) => need.container === container);

/** Whether the instance is not running, or is about to stop. While servers drain, their requests still have every bean. */
function isDown({ state, shouldRun, container: { app } }: Instance): boolean {
  return state !== "running" || !shouldRun || (app.state === "stopping" && app.servers().length === 0);
}

/** Whether the instance should be running, and its start has been held back. */
export const isHeld = (instance: Instance): boolean =>
  instance.container.app.root.held.has(instance) && instance.shouldRun;

/**
 * For a child app's bean: a direct or indirect need that holds back its start, because the need is a parent's bean
 * that is down, or is held back itself. Nothing holds back what a scope is using.
 */
export function awaitedNeed(instance: Instance): Instance | undefined {
  const { container } = instance;
  if (container.kind === "scope" || container.parent === undefined || instance.isPinned) return undefined;
  return dependenciesFirst(instance.needs, needsOf).find((need) =>
    isCovered(need, "auto") && (need.container === container ? isHeld(need) : isDown(need))
  );
}
