import * as Clock from "effect/Clock";
import * as Context from "effect/Context";
import type * as Exit from "effect/Exit";
import type * as Fiber from "effect/Fiber";
import * as Tracer from "effect/Tracer";
import type { App, AppEvent, AppScope, ShutdownRequest } from "../1_definitions/app_types.ts";
import type { Definition } from "../1_definitions/definition.ts";
import type { Failure } from "../1_definitions/errors.ts";
import type { Settings } from "../1_definitions/settings.ts";
import type { Attempt } from "./attempt.ts";
import type { Call } from "./call.ts";
import { Turns, Watched } from "./fibers.ts";
import type { Actor, Instance } from "./instance.ts";
import type { History, Warning } from "./observe.ts";
import { Roster } from "./roster.ts";
import type { Swap } from "./swap.ts";

/** A key's place in an app. It outlives the instances built for it, and `replace` changes its definition. */
export interface Slot {
  definition: Definition;
  phase: number;
  scopedBy: string | undefined;
  /** The app in which its needs are looked up, and which owns it if it is a singleton. */
  readonly home: AppContainer;
  /** Its place in the list. Plain layers come before everything, and so are negative. */
  readonly rank: number;
  /** Absent when the value comes from the context or a plain layer, and so is not the app's to build. */
  readonly history: History | undefined;
  /** The replacement in progress that affects it. */
  swap: Swap | undefined;
  /** How often its hooks have been over when they returned, if they always have. */
  plainRuns: number;
  /** Whether a value of it has looked like a resource. Unknown until it has had one. */
  makesResource: boolean | undefined;
}

/** Which beans should be running: none, those with `autoStart`, or all. */
export type Wanted = "none" | "auto" | "all";

export type EventName = Parameters<App<unknown>["on"]>[0];

const REAL_CLOCK = Context.get(Context.empty(), Clock.Clock);

/** What owns instances: an app or a scope. Both are built, started and torn down by the same code. */
export abstract class Container extends Watched {
  abstract readonly app: AppContainer;
  abstract state: App<unknown>["state"];
  abstract wanted: Wanted;
  abstract readonly handle: object;
  /** Beans that were started or stopped by key since the last whole-app start or stop. */
  exceptions: Map<Slot, Wanted> | undefined;
  #live: Map<Slot, Instance> | undefined;
  /** All that it must release. A consumer comes before its transients. */
  readonly instances: Roster<Instance> = new Roster();
  readonly attempts: Roster<Attempt> = new Roster();
  /** Closing narrows this: first to scopes opened within other scopes, then to building nothing at all. */
  admits: "all" | "nested" | "nothing" = "all";
  /** What its close reports. */
  readonly failures: Failure[] = [];
  /** How it ends, from the moment that it begins to close. */
  exit: Exit.Exit<unknown, unknown> | undefined;

  /** The singletons or scoped beans that it has, or is building. */
  get live(): Map<Slot, Instance> {
    return this.#live ??= new Map();
  }

  forgetLive(): void {
    this.#live = undefined;
  }
}

export class AppContainer extends Container {
  readonly app: AppContainer = this;
  readonly root: AppContainer;
  state: Container["state"] = "starting";
  wanted: Wanted = "none";
  /** What the last whole-app start covered. */
  covered: Wanted = "auto";
  readonly slots: Map<string, Slot> = new Map();
  readonly children: Set<AppContainer> = new Set();
  readonly scopes: Roster<ScopeContainer> = new Roster();
  /** Listeners and waits in progress. */
  readonly chores: Set<Actor> = new Set();
  /** Effects begun by `runPromise` and `withScope`. */
  readonly jobs: Set<Fiber.Fiber<unknown, unknown>> = new Set();
  readonly listeners: Set<{ readonly name: EventName; readonly run: (event: AppEvent) => unknown }> =
    new Set();
  readonly transitions: Turns = new Turns();
  /** One replacement at a time for the root and all its descendants. */
  readonly swaps: Turns;
  /** The disposable values that some bean of the family is already bound to dispose of. */
  readonly owned: WeakSet<object>;
  /** On the root: the replacement in progress. */
  swap: Swap | undefined;
  boot: Attempt | undefined;
  teardown: Fiber.Fiber<void> | undefined;
  /** The cause with which a request to close cancelled the boot, if one did. */
  bootCutBy: unknown;
  request: ShutdownRequest = {};
  /** Set once `closeTimeout` has passed. */
  expired = false;
  /** The services that it was given, before those of its plain layers were added. */
  baseContext: Context.Context<never>;
  context: Context.Context<never>;
  clock: Clock.Clock;
  traced = false;
  /** The span of the transition in progress. */
  span: Tracer.Span | undefined;
  /** The cache of `servicesOf`. */
  services: { readonly base: Context.Context<never>; readonly all: Context.Context<never> } | undefined;
  readonly histories: History[] = [];
  readonly warnings: Map<string, Warning> = new Map();
  /** On the root: hears of each warning in the family. */
  onWarning: ((warning: Warning) => void) | undefined;
  readonly #bornAt: number;
  bootTime: number | undefined;
  readonly handle: App<unknown>;

  constructor(
    readonly parent: AppContainer | undefined,
    public settings: Settings,
    context: Context.Context<never>,
    expose: (app: AppContainer) => App<unknown>,
  ) {
    super();
    this.root = parent?.root ?? this;
    this.swaps = parent?.swaps ?? new Turns();
    this.owned = parent?.owned ?? new WeakSet();
    this.baseContext = this.context = context;
    this.clock = Context.get(context, Clock.Clock);
    this.#bornAt = this.#now();
    this.provide(context);
    this.handle = expose(this);
  }

  provide(context: Context.Context<never>): void {
    this.context = context;
    this.traced = Context.getOrUndefined(context, Tracer.Tracer) !== undefined;
  }

  /** Milliseconds since it was made. */
  age(): number {
    return this.#now() - this.#bornAt;
  }

  #now(): number {
    // The same time, without a BigInt for each step.
    return this.clock === REAL_CLOCK
      ? performance.now()
      : Number(this.clock.monotonicTimeNanosUnsafe()) / 1e6;
  }

  lookup(name: string): Slot | undefined {
    let slot = this.slots.get(name);
    for (let app = this.parent; app && !slot; app = app.parent) slot = app.slots.get(name);
    return slot;
  }

  /** Whether it, or an app above it, has been asked to close. */
  get doomed(): boolean {
    let doomed = this.teardown !== undefined;
    for (let app = this.parent; app && !doomed; app = app.parent) doomed = app.teardown !== undefined;
    return doomed;
  }

  /** It and its descendants, parents first. */
  family(): AppContainer[] {
    const apps: AppContainer[] = [this];
    for (const app of apps) for (const child of app.children) apps.push(child);
    return apps;
  }

  /** The hooks, listeners and waits that are in progress in its family. */
  pendingCalls(): Call[] {
    const chores = this.family().flatMap((app) => [...app.chores]);
    const instances = this.containers().flatMap((container) => container.instances.list());
    return [...chores, ...instances].flatMap(({ call }) => call ?? []);
  }

  /** Its family with their scopes, each before whatever may depend on it. */
  containers(): Container[] {
    return this.family().flatMap((app) => [app, ...app.scopes.list()]);
  }
}

export class ScopeContainer extends Container {
  state: Container["state"] = "running";
  wanted: Wanted = "auto";
  /** A close waits for a `working` scope. One that it gave up on, or took beans from, is `cut`. */
  use: "manual" | "working" | "done" | "cut" = "manual";
  /** The singletons that its work has asked for, which a replacement must not pull away. */
  borrowed: Set<Slot> | undefined;
  handle!: AppScope<unknown>;
  previous: ScopeContainer | undefined;
  next: ScopeContainer | undefined;

  constructor(readonly app: AppContainer) {
    super();
  }
}
