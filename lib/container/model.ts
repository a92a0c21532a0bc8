// What the parts of a running app see of one another. Every field is read-only here, so each part's state is
// written only in its own file, through the methods that are named below.

import type * as Context from "effect/Context";
import type * as Fiber from "effect/Fiber";
import type * as Tracer from "effect/Tracer";
import type { Definition, DepValues } from "../bean/definition.ts";
import type { Need } from "../bean/needs.ts";
import type { Settings } from "../bean/settings.ts";
import type { Failure, Step } from "../errors/errors.ts";
import type { BuildError, Failures, Refusal } from "../errors/failures.ts";
import type { Done } from "../kernel/async.ts";
import type { Hook as KernelHook } from "../kernel/call.ts";
import type { Call, Caller, Cancellable, Outcome } from "../kernel/call.ts";
import type { Finalizers } from "../kernel/finalizers.ts";
import type { Linked, LinkedSet } from "../kernel/linked_set.ts";
import type { Observable, SerialQueue, Tether } from "../kernel/state.ts";
import type { Walkable } from "../kernel/walk.ts";
import type { App, AppEvent, AppScope, ShutdownRequest } from "../types/app.ts";
import type { HookContext } from "../types/bean.ts";
import type { Environment } from "./environment.ts";
import type { History } from "./history.ts";

export type StepCall = Call<Step>;
export type StepHook = KernelHook<Step>;
export type StepFinalizers = Finalizers<Step>;

/** A key's place in an app. It outlives the instances that are built for it. */
export interface Slot {
  readonly definition: Definition;
  readonly phase: number;
  /** The scoped bean that it is, or that it reaches through transients. */
  readonly scopedBy: string | undefined;
  /** The app in which its needs are looked up, and which owns it if it is a singleton. */
  readonly home: AppContainer;
  /** Its place in the list. Below zero it is built before the list, and released after it. */
  readonly rank: number;
  /** Absent when the value is an Effect service, and so is not the app's to build. */
  readonly history: History | undefined;
  readonly extensions: readonly Extension[];
  readonly lock: Lock | undefined;
  /** False once it has had values, and none has looked like a resource. */
  readonly mayHoldResource: boolean;
  slotOf(need: Need): Slot | undefined;
  redefine(definition: Definition, phase: number): void;
  setLock(lock: Lock | undefined): void;
  /** False once that hook of a scoped or transient bean has run many times, and was always over when it returned. */
  mayWait(step: Step): boolean;
  noteHook(step: Step, waited: boolean): void;
  noteValue(isResource: boolean): void;
}

/** Whatever runs hooks, one at a time: a bean, a listener or a wait. */
export interface Runner extends Caller<Step>, Waiter {
  readonly name: string;
  readonly container: Container;
  readonly phase: number;
}

export interface Waiter {
  /** The builds that it has asked for. Each adds and removes itself. */
  requests: Set<Attempt> | undefined;
}

export type InstanceState =
  | "claimed"
  | "building"
  | "failed"
  | "absent"
  | "idle"
  | "starting"
  | "running"
  | "startFailed"
  | "stopping"
  | "releasing"
  | "released";

/** One value of a bean, from before its `acquire` until after its release. */
export interface Instance extends Runner, Observable, Linked<Instance>, Walkable<Instance> {
  readonly slot: Slot;
  readonly definition: Definition;
  readonly state: InstanceState;
  /** The instance that it was made for and shares the fate of. Itself, unless it is transient or nested. */
  readonly owner: Instance;
  /** First one for each of the definition's needs, which is absent if nothing meets it yet. Then any that only order it. */
  readonly needs: readonly Instance[];
  /** `needs` without those that its hooks looked up, which order it within a phase but move no phase. */
  readonly declaredNeeds: readonly Instance[];
  readonly deps: DepValues;
  readonly raw: unknown;
  /** What others see, which a processor may have put in the place of `raw`. */
  readonly value: unknown;
  /** Whether `value` has been handed out. It stays so through the release. */
  readonly isPublished: boolean;
  /** Published, and not yet being released. */
  readonly isReady: boolean;
  readonly isBusy: boolean;
  /** Whether its container wants it started, even if it has no `start` or `stop`. */
  readonly startLevel: StartLevel;
  readonly shouldRun: boolean;
  /** What ends with its release. */
  readonly onRelease: StepFinalizers | undefined;
  /** What ends with its stop. It is there from the moment its start begins, even if that fails. */
  readonly onStop: StepFinalizers | undefined;
  /** The attempt that is building it. */
  readonly attempt: Attempt | undefined;
  /** Why it was not built, for those who waited. */
  readonly failures: Failures | undefined;
  /** The instances that were built inside its hooks, which normally release them too. */
  readonly nested: readonly Instance[] | undefined;
  /** If it is one of those: the services that it was given there. */
  readonly context: Context.Context<never> | undefined;
  /** Written by `steps/ownership.ts` alone. */
  ownership: Ownership | undefined;
  /** Written by `steps/observe.ts` alone. */
  span: Tracer.Span | undefined;

  setNeeds(needs: Instance[]): void;
  addNeed(need: Instance, how?: "looked up"): void;
  addNested(instance: Instance): void;
  delegateTo(delegates: readonly Runner[]): void;
  beginBuild(): StepFinalizers;
  setValue(raw: unknown, value: unknown): void;
  endBuild(state: "idle" | "failed" | "absent"): void;
  publish(): void;
  leaveAttempt(): void;
  blame(failures: Failures): void;
  beginStart(): StepFinalizers;
  endStart(succeeded: boolean): void;
  beginStop(): void;
  endStop(): void;
  beginRelease(): void;
  endRelease(): void;
}

export interface Ownership {
  /** The resources that the instance answers for, and of those the ones that were passed to `ctx.use`. */
  claimed?: object;
  used?: Set<unknown>;
  /** Why its value may never be freed. */
  doubt?: string;
}

/**
 * One try at building or starting some beans. Its first failure cancels it: running steps are aborted and
 * awaited, and no new one begins.
 *
 * A `transition` (boot, start, replace) starts beans by phase, and a close cancels it at once. A `demand` (a lazy
 * or scoped build) starts each bean as it is built, and may go on while its app is only stopping.
 */
export interface Attempt extends Cancellable, Waiter, Observable, Linked<Attempt> {
  readonly container: Container;
  readonly kind: "transition" | "demand";
  /** The hook or attempt that is waiting for it. */
  readonly requester: StepCall | Attempt | undefined;
  readonly instances: readonly Instance[];
  /** What it wants, while another attempt is building some of that. */
  readonly blockedOn: readonly Instance[];
  /** The failure that cancelled it, unless a refusal did, and then the others. */
  readonly failures: Failure[];
  readonly refusal: Refusal | undefined;
  readonly error: BuildError;
  readonly isOver: boolean;

  include(instances: readonly Instance[]): void;
  /** Has a runner's call cancelled with it, though the runner is not one of its beans. */
  guard(runner: Runner): void;
  blockOn(instances: readonly Instance[]): void;
  fail(failures: readonly Failure[], culprit?: Instance): void;
  /** Cancels it from outside, and blames a step that was running. */
  abort(cause: unknown): void;
  refuse(refusal: Refusal): void;
  /** The bean that failed first, then those of its instances that need it. */
  culprits(): Instance[];
  end(): void;
}

/** Which beans should be running: none, those with `autoStart`, or all. */
export type StartLevel = "none" | "auto" | "all";

export interface StartTarget {
  readonly level: StartLevel;
  /** What the last start of the whole container covered. */
  readonly covered: StartLevel;
  /** Beans that were started or stopped by key since. */
  readonly exceptions?: ReadonlyMap<Slot, StartLevel>;
}

/** How an app, a scope or one stop ends, and where the failures of its cleanups go. */
export interface Ending {
  readonly exit: Outcome | undefined;
  readonly failures: Failure[];
}

/** What owns instances. Apps and scopes are built, started and torn down by the same code. */
export interface BaseContainer extends Observable, Ending {
  readonly app: AppContainer;
  /** All that it must release. A consumer comes before its transients. */
  readonly instances: LinkedSet<Instance>;
  readonly attempts: LinkedSet<Attempt>;
  readonly target: StartTarget;
  /** Closing narrows this: first to scopes opened within other scopes, then to building nothing at all. */
  readonly admits: "all" | "nested" | "nothing";
  /** Goes up whenever a value is published or released. */
  readonly revision: number;

  /** The singleton or scoped bean that it has, or is building. */
  live(slot: Slot): Instance | undefined;
  setLive(instance: Instance): void;
  unsetLive(instance: Instance): void;
  revise(): void;
  aimAt(target: StartTarget): void;
  admitOnly(what: "nested" | "nothing"): void;
}

export type Container = AppContainer | ScopeContainer;
export type AppState = App<unknown>["state"];

export interface AppContainer extends BaseContainer {
  readonly kind: "app";
  readonly state: AppState;
  readonly parent: AppContainer | undefined;
  readonly root: AppContainer;
  readonly env: Environment;
  readonly features: Features;
  readonly handle: App<unknown>;
  readonly slots: ReadonlyMap<string, Slot>;
  readonly children: ReadonlySet<AppContainer>;
  readonly scopes: LinkedSet<ScopeContainer>;
  /** The listeners and waits that are in progress. */
  readonly runners: Set<Runner>;
  /** The Effects that users have begun with `runPromise` or in a scope. */
  readonly jobs: Set<Fiber.Fiber<unknown, unknown>>;
  readonly listeners: Set<{ readonly name: string; readonly run: (event: AppEvent) => unknown }>;
  /** Boots, starts, stops, replacements and the close take turns. */
  readonly transitions: SerialQueue;
  readonly boot: Attempt | undefined;
  readonly teardown: Fiber.Fiber<void> | undefined;
  readonly request: ShutdownRequest;
  /** Whether it, or an app above it, has been asked to close. */
  readonly isClosing: boolean;
  /** The lock that is held on some of its family's beans. */
  readonly lock: Lock | undefined;

  lookup(name: string): Slot | undefined;
  register(slot: Slot): void;
  /** It and its descendants, parents first. */
  family(): AppContainer[];
  /** Its family with their scopes, each before whatever may depend on it. */
  containers(): Container[];
  setLock(lock: Lock | undefined): void;
  beginBoot(attempt: Attempt): void;
  endBoot(): void;
  /** Does nothing once it has begun to close. */
  moveTo(state: Exclude<AppState, "closing" | "closed">): void;
  noteRequest(request: ShutdownRequest): void;
  beginClose(exit: Outcome, teardown: Fiber.Fiber<void>): void;
  endClose(): void;
  /** Lets go of everything that could keep a bean alive, since the handle may be kept for ever. */
  forget(): void;
}

export type ScopeState = "open" | "working" | "closing" | "closed";

export interface ScopeContainer extends BaseContainer, Linked<ScopeContainer> {
  readonly kind: "scope";
  /** A close of the app waits for a `working` scope. */
  readonly state: ScopeState;
  readonly handle: AppScope<unknown>;
  /** Leads to it until it is closed. */
  readonly tether: Readonly<Tether<ScopeContainer>>;
  /** Whether its beans were released under its work. */
  readonly wasCut: boolean;
  /** The singletons that its work has asked for. */
  readonly borrowed: ReadonlySet<Slot> | undefined;

  /** The name of each bean that it has had with a `commit` hook, even if that has since been released. */
  readonly enlisted: readonly string[] | undefined;

  enlist(name: string): void;
  /** Gives it one input, for which an instance is made only if something asks. */
  offer(name: string, value: unknown): void;
  borrow(slot: Slot): void;
  /** Records failures that no call is waiting for. However its work ends, it ends as a failure. */
  fail(failures: readonly Failure[]): void;
  beginWork(): void;
  cut(): void;
  beginClose(exit: Outcome): void;
  endClose(): void;
}

// The seams, through which the features meet the core.

export interface Features {
  readonly extensions: readonly Extension[];
  handleOf(app: AppContainer): App<unknown>;
  providerOf(user: Instance, need: Need, given: Instance): () => Promise<unknown>;
  contextOf(instance: Instance, call: StepCall): HookContext;
}

/** Takes part in the steps of the beans that it applies to, and costs the others nothing. */
export interface Extension {
  appliesTo(definition: Definition, settings: Settings): boolean;
  /** Goes around `acquire` and `init`, which `proceed` runs. Both end with what failed, if anything did. */
  build?(instance: Instance, attempt: Attempt, proceed: (done: BuildDone) => void, done: BuildDone): void;
  /** Returns what to run in turn as `init`, given what would be. */
  init?(instance: Instance, hooks: readonly InitHook[]): readonly InitHook[];
  /** Hears that the instance's value is about to be handed out. */
  published?(instance: Instance): void;
  /** Whether it deals with the failure of a task, which otherwise fails the bean's app or scope. */
  recover?(instance: Instance, finalizers: StepFinalizers, failures: readonly Failure[]): boolean;
  /** May add to the instance's needs, just before the order of a stop or a release is worked out. */
  order?(instance: Instance): void;
}

export type BuildDone = Done<readonly Failure[] | undefined>;

export interface InitHook {
  readonly run: StepHook;
  /** Whether its result, if it has one, becomes the value that others see. */
  readonly wraps?: true;
}

/** Keeps other work away from the slots that it is set on. */
export interface Lock extends Observable {
  /** Ends the sentence "it is ...". */
  readonly reason: string;
  /** While the locked beans are being released, nothing can be built on them. */
  readonly isReleasing: boolean;
  /** Whether its holder is itself waiting for the running code, which therefore must not wait for it. */
  waitsFor(asker: Container): boolean;
  blocks(asker: Container): boolean;
}
