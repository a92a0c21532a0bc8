// Read-only views of the parts of a running app. Other files use these, so only a class itself writes its state.

import type { Definition } from "../bean/definition.ts";
import type { Need } from "../bean/needs.ts";
import type { Settings } from "../bean/settings.ts";
import type { Failure, Step } from "../errors/errors.ts";
import type { Continuation } from "../kernel/async.ts";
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

// The interfaces through which features plug into the engine.

export interface Features {
  readonly extensions: readonly Extension[];
  handleOf(app: AppContainer): AppHandle<unknown>;
  providerOf(user: Instance, need: Need, given: Instance): () => Promise<unknown>;
  contextOf(instance: Instance, call: StepCall): HookContext;
}

/** Lets a feature take part in the steps of the beans that it applies to. Other beans do not call it. */
export interface Extension {
  /** Left out by an extension that a feature adds directly to one slot. */
  appliesTo?(definition: Definition, settings: Settings): boolean;
  /** Wraps `acquire` and `init`, which `proceed` runs. Both callbacks get the failures, or `undefined` on success. */
  build?(
    instance: Instance,
    attempt: Attempt,
    proceed: (done: BuildContinuation) => void,
    done: BuildContinuation,
  ): void;
  /** Returns the hooks to run as the `init` step, given the hooks that would run otherwise. */
  init?(instance: Instance, hooks: readonly InitHook[]): readonly InitHook[];
  /** Called when the instance has been resolved or provided. */
  handedOut?(instance: Instance, asker: StepCall | undefined): void;
  /** Returns true if the extension handles a task's failure. Otherwise the failure ends the bean's app or scope. */
  recover?(instance: Instance, finalizers: StepFinalizers, failures: readonly Failure[]): boolean;
  /** Returns true if an unrecovered failure should end only this instance, and not its app or scope. */
  contain?(failures: readonly Failure[]): boolean;
  /** May add dependencies to the instance, just before the order of a stop or a release is computed. */
  order?(instance: Instance): void;
}

export type BuildContinuation = Continuation<readonly Failure[] | undefined>;

export interface InitHook {
  readonly run: StepHook;
  /** Whether the hook's result, if it has one, replaces the value that other beans see. */
  readonly wraps?: true;
}

/** Makes other work wait before it uses the locked slots. */
export interface Lock extends Observable {
  /** Completes the sentence "it is ..." in an error message. */
  readonly reason: string;
  /** While the locked beans are being released, nothing can be built on them. */
  readonly isReleasing: boolean;
  /**
   * Whether the lock's holder is waiting for the running code. That code must not wait for the lock, or both would
   * hang.
   */
  waitsFor(asker: Container): boolean;
  blocks(asker: Container): boolean;
}
