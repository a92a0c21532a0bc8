// The parts of a running app, as others see them. Each is read-only here, so its state is written only in its own file.

import type { Definition } from "../bean/definition.ts";
import type { Need } from "../bean/needs.ts";
import type { Settings } from "../bean/settings.ts";
import type { Failure, Step } from "../errors/errors.ts";
import type { Done } from "../kernel/async.ts";
import type { Call, Hook } from "../kernel/call.ts";
import type { Finalizers } from "../kernel/finalizers.ts";
import type { Observable } from "../kernel/state.ts";
import type { AppHandle } from "../types/app.ts";
import type { HookContext } from "../types/bean.ts";
import type { AppMachine } from "./app.ts";
import type { AttemptRecord } from "./attempt.ts";
import type { InstanceMachine } from "./instance.ts";
import type { ScopeMachine } from "./scope.ts";
import type { SlotRecord } from "./slot.ts";

export type AppContainer = Readonly<AppMachine>;
export type ScopeContainer = Readonly<ScopeMachine>;
export type Container = AppContainer | ScopeContainer;
export type Slot = Readonly<SlotRecord>;
export type Instance = Readonly<InstanceMachine>;
export type Attempt = Readonly<AttemptRecord>;

export type StepCall = Call<Step>;
export type StepHook = Hook<Step>;
export type StepFinalizers = Finalizers<Step>;

export type { Ending, StartLevel, StartTarget } from "./container.ts";
export type { ScopeOrigin } from "./scope.ts";
export type { Runner } from "./runner.ts";

// The seams, through which the features meet the core.

export interface Features {
  readonly extensions: readonly Extension[];
  handleOf(app: AppContainer): AppHandle<unknown>;
  providerOf(user: Instance, need: Need, given: Instance): () => Promise<unknown>;
  contextOf(instance: Instance, call: StepCall): HookContext;
}

/** Takes part in the steps of the beans that it applies to, and costs the others nothing. */
export interface Extension {
  /** Absent for an extension that a feature adds to a slot of its own. */
  appliesTo?(definition: Definition, settings: Settings): boolean;
  /** Goes around `acquire` and `init`, which `proceed` runs. Both end with what failed, if anything did. */
  build?(instance: Instance, attempt: Attempt, proceed: (done: BuildDone) => void, done: BuildDone): void;
  /** Returns what to run in turn as `init`, given what would be. */
  init?(instance: Instance, hooks: readonly InitHook[]): readonly InitHook[];
  /** Hears that the instance has been resolved or provided. */
  handedOut?(instance: Instance): void;
  /** Whether it deals with the failure of a task, which otherwise fails the bean's app or scope. */
  recover?(instance: Instance, finalizers: StepFinalizers, failures: readonly Failure[]): boolean;
  /** Whether it keeps a failure that nothing recovered from to this instance, and away from its app or scope. */
  contain?(failures: readonly Failure[]): boolean;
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
