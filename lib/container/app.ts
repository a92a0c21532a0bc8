import { AsyncLocalStorage } from "node:async_hooks";
import type * as Fiber from "effect/Fiber";
import type { AnyExit } from "../kernel/call.ts";
import { LinkedSet } from "../kernel/linked_set.ts";
import { SerialQueue, transition, type Transitions } from "../kernel/state.ts";
import type { AppEvent, AppHandle, ShutdownRequest } from "../types/app.ts";
import type { Activate } from "./ambient.ts";
import { InstanceOwner } from "./container.ts";
import type { Environment } from "./environment.ts";
import type {
  AppContainer,
  Attempt,
  Container,
  Features,
  Instance,
  Lock,
  Runner,
  ScopeContainer,
  Slot,
} from "./model.ts";

type AppState = AppHandle<unknown>["state"];

export const APP_STATES: Transitions<AppState> = {
  starting: ["running", "stopping", "stopped", "closing"],
  running: ["stopping", "stopped", "closing"],
  stopping: ["stopped", "closing"],
  stopped: ["starting", "stopping", "closing"],
  closing: ["closed"],
  closed: [],
};

export class AppMachine extends InstanceOwner {
  readonly kind = "app";
  readonly app: AppContainer = this;
  readonly root: AppMachine;
  readonly handle: AppHandle<unknown>;
  readonly slots = new Map<string, Slot>();
  readonly children = new Set<AppContainer>();
  readonly scopes = new LinkedSet<ScopeContainer>();
  /** The listeners and waits that are in progress. */
  readonly runners = new Set<Runner>();
  /** The Effects that users have started with `runPromise` or in a scope. */
  readonly jobs = new Set<Fiber.Fiber<unknown, unknown>>();
  readonly listeners = new Set<{ readonly name: string; readonly run: (event: AppEvent) => unknown }>();
  /** Runs boots, starts, stops, replacements and the close one at a time. */
  readonly transitions = new SerialQueue();
  /** Used only on the root app: the resources that a bean of the family has to free. */
  readonly resources = new WeakSet<object>();
  /** Used only on the root app: the instances whose start has been held back. See `awaitedNeed`. */
  readonly held = new Set<Instance>();
  state: AppState = "starting";
  boot: Attempt | undefined;
  /** The time for the boot, and again for the start of beans that the boot held back. */
  startTimeout = Infinity;
  teardown: Fiber.Fiber<void> | undefined;
  request: ShutdownRequest = {};
  /** Whether this app has been asked to close, directly or by the close of an ancestor. */
  isClosing = false;
  /** Why the app was closed. If set, later calls fail with this text instead of the usual advice. */
  closeReason: string | undefined;
  /** Runs a function in the async context in which the app was created. */
  inBootContext: Activate = AsyncLocalStorage.snapshot();
  #lock: Lock | undefined;

  constructor(
    readonly parent: AppContainer | undefined,
    readonly env: Environment,
    readonly features: Features,
  ) {
    super({ level: "none", covered: "auto" });
    this.root = parent?.root ?? this;
    this.handle = features.handleOf(this);
  }

  /** The lock that is held on some beans of this app's family, if any. */
  get lock(): Lock | undefined {
    return this.root.#lock;
  }

  lookup(name: string): Slot | undefined {
    let slot = this.slots.get(name);
    for (let app = this.parent; app && !slot; app = app.parent) slot = app.slots.get(name);
    return slot;
  }

  /** This app and its descendants, parents first. */
  family(): AppMachine[] {
    const apps: AppMachine[] = [this];
    for (const app of apps) for (const child of app.children) apps.push(child as AppMachine);
    return apps;
  }

  /** The apps of `family()` and their scopes. Each comes before the containers that may depend on it. */
  containers(): Container[] {
    return this.family().flatMap((app) => [app, ...app.scopes.list()]);
  }

  setLock(lock: Lock | undefined): void {
    this.root.#lock = lock;
  }

  beginBoot(attempt: Attempt, startTimeout: number): void {
    this.startTimeout = startTimeout;
    this.boot = attempt;
    this.parent?.children.add(this);
  }

  endBoot(): void {
    this.boot = undefined;
    this.env.noteBooted();
  }

  /** Does nothing once the app has begun to close. */
  moveTo(state: Exclude<AppState, "closing" | "closed">): void {
    if (this.teardown === undefined && state !== this.state) this.#enter(state);
  }

  noteRequest({ exitCode, cause }: ShutdownRequest): void {
    // The first exit code and the first cause are kept.
    this.request = {
      ...exitCode !== undefined && { exitCode },
      ...cause !== undefined && { cause },
      ...this.request,
    };
  }

  explainClose(reason: string): void {
    this.closeReason = reason;
  }

  beginClose(exit: AnyExit, teardown: Fiber.Fiber<void>): void {
    this.#enter("closing");
    this.exit = exit;
    this.teardown = teardown;
    this.spreadClose();
  }

  /**
   * Marks this app and its descendants as closing. The children of an app with a running server are left for later,
   * because the server's last requests may still use them.
   */
  spreadClose(): void {
    const apps: AppMachine[] = [this];
    for (const app of apps) {
      app.isClosing = true;
      app.changed();
      if (app.children.size === 0 || app.servers().length > 0) continue;
      for (const child of app.children) if (!child.isClosing) apps.push(child as AppMachine);
    }
  }

  /** The servers that have begun to start and have not stopped. */
  servers(): Instance[] {
    return this.instances.list(({ definition, onStop }) => definition.isServer && onStop);
  }

  endClose(): void {
    this.#enter("closed");
  }

  /** Drops every reference to a bean, because the user may keep the closed app's handle for ever. */
  forget(): void {
    this.parent?.children.delete(this);
    this.slots.clear();
    this.listeners.clear();
    this.forgetLive();
    this.env.forget();
    this.inBootContext = (run) => run();
  }

  #enter(state: AppState): void {
    this.state = transition(APP_STATES, this.state, state);
    this.changed();
  }
}

/** The hooks, listeners and waits that are in progress in `app` and its descendants. */
export function busyRunners(app: AppContainer): Runner[] {
  const runners = app.family().flatMap((member) => [...member.runners]);
  const instances = app.containers().flatMap((container) => container.instances.list());
  return [...runners, ...instances].filter(({ call }) => call !== undefined);
}
