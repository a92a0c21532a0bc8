import type * as Fiber from "effect/Fiber";
import type { Outcome } from "../kernel/call.ts";
import { LinkedSet } from "../kernel/linked_set.ts";
import { SerialQueue, transition, type Transitions } from "../kernel/state.ts";
import type { App, ShutdownRequest } from "../types/app.ts";
import { InstanceOwner } from "./container.ts";
import type { Environment } from "./environment.ts";
import type {
  AppContainer,
  AppState,
  Attempt,
  Container,
  Features,
  Lock,
  Runner,
  ScopeContainer,
  Slot,
} from "./model.ts";

export const APP_STATES: Transitions<AppState> = {
  starting: ["running", "stopping", "stopped", "closing"],
  running: ["stopping", "stopped", "closing"],
  stopping: ["stopped", "closing"],
  stopped: ["starting", "stopping", "closing"],
  closing: ["closed"],
  closed: [],
};

class AppMachine extends InstanceOwner implements AppContainer {
  readonly kind = "app";
  readonly app: AppContainer = this;
  readonly root: AppMachine;
  readonly handle: App<unknown>;
  readonly slots = new Map<string, Slot>();
  readonly children = new Set<AppContainer>();
  readonly scopes = new LinkedSet<ScopeContainer>();
  readonly runners: AppContainer["runners"] = new Set();
  readonly jobs: AppContainer["jobs"] = new Set();
  readonly listeners: AppContainer["listeners"] = new Set();
  readonly transitions = new SerialQueue();
  state: AppState = "starting";
  boot: Attempt | undefined;
  teardown: Fiber.Fiber<void> | undefined;
  exit: Outcome | undefined;
  request: ShutdownRequest = {};
  isClosing = false;
  #lock: Lock | undefined;

  constructor(
    readonly parent: AppMachine | undefined,
    readonly env: Environment,
    readonly features: Features,
  ) {
    super({ level: "none", covered: "auto" });
    this.root = parent?.root ?? this;
    this.handle = features.handleOf(this);
  }

  get lock(): Lock | undefined {
    return this.root.#lock;
  }

  lookup(name: string): Slot | undefined {
    let slot = this.slots.get(name);
    for (let app = this.parent; app && !slot; app = app.parent) slot = app.slots.get(name);
    return slot;
  }

  register(slot: Slot): void {
    this.slots.set(slot.definition.name, slot);
  }

  family(): AppMachine[] {
    const apps: AppMachine[] = [this];
    for (const app of apps) for (const child of app.children) apps.push(child as AppMachine);
    return apps;
  }

  containers(): Container[] {
    return this.family().flatMap((app) => [app, ...app.scopes.list()]);
  }

  setLock(lock: Lock | undefined): void {
    this.root.#lock = lock;
  }

  beginBoot(attempt: Attempt): void {
    this.boot = attempt;
    this.parent?.children.add(this);
  }

  endBoot(): void {
    this.boot = undefined;
    this.env.noteBooted();
  }

  moveTo(state: AppState): void {
    if (this.teardown === undefined && state !== this.state) this.#enter(state);
  }

  noteRequest({ exitCode, cause }: ShutdownRequest): void {
    // The first code and the first cause stand.
    this.request = {
      ...exitCode !== undefined && { exitCode },
      ...cause !== undefined && { cause },
      ...this.request,
    };
  }

  beginClose(exit: Outcome, teardown: Fiber.Fiber<void>): void {
    this.#enter("closing");
    this.exit = exit;
    this.teardown = teardown;
    for (const member of this.isClosing ? [] : this.family()) {
      member.isClosing = true;
      member.changed();
    }
  }

  endClose(): void {
    this.#enter("closed");
  }

  forget(): void {
    this.parent?.children.delete(this);
    this.slots.clear();
    this.listeners.clear();
    this.forgetLive();
    this.env.forget();
  }

  #enter(state: AppState): void {
    this.state = transition(APP_STATES, this.state, state);
    this.changed();
  }
}

export const makeApp = (
  parent: AppContainer | undefined,
  env: Environment,
  features: Features,
): AppContainer => new AppMachine(parent as AppMachine | undefined, env, features);

/** The hooks, listeners and waits that are in progress in its family. */
export function busyRunners(app: AppContainer): Runner[] {
  const runners = app.family().flatMap((member) => [...member.runners]);
  const instances = app.containers().flatMap((container) => container.instances.list());
  return [...runners, ...instances].filter(({ call }) => call !== undefined);
}
