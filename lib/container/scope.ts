import * as Exit from "effect/Exit";
import type { Failure } from "../errors/errors.ts";
import type { Outcome } from "../kernel/call.ts";
import { emptyList } from "../kernel/linked_set.ts";
import { type Tether, transition, type Transitions } from "../kernel/state.ts";
import type { AppScope } from "../types/app.ts";
import { InstanceOwner } from "./container.ts";
import { givenInstance } from "./instance.ts";
import type { AppContainer, Instance, ScopeContainer, Slot, StartTarget } from "./model.ts";

type ScopeState = "open" | "working" | "closing" | "closed";

export const SCOPE_STATES: Transitions<ScopeState> = {
  open: ["working", "closing"],
  working: ["open", "closing"],
  closing: ["closed"],
  closed: [],
};

const AUTO_START: StartTarget = { level: "auto", covered: "auto" };

export class ScopeMachine extends InstanceOwner {
  readonly kind = "scope";
  /** Leads to it until it is closed. */
  readonly tether: Tether<ScopeContainer> & { readonly root: AppContainer };
  /** A close of the app waits for a `working` scope. */
  state: ScopeState = "open";
  /** Whether its beans were released under its work. */
  wasCut = false;
  /** The singletons that its work has asked for. */
  borrowed: Set<Slot> | undefined;
  /** Each instance that it has had with a `commit` hook, even if that has since been released. */
  readonly enlisted: Instance[] = emptyList();
  /** Those of them whose hook has been called. */
  committed: Set<Instance> | undefined;
  previous: ScopeContainer | undefined;
  next: ScopeContainer | undefined;
  #offeredName: string | undefined;
  #offered: unknown;

  constructor(readonly app: AppContainer, readonly handle: AppScope<unknown>) {
    super(AUTO_START);
    this.tether = { target: this, root: app.root };
    app.scopes.add(this);
  }

  override live(slot: Slot): Instance | undefined {
    const { kind, name } = slot.definition;
    if (kind === "input" && name === this.#offeredName && this.state !== "closed") {
      this.#offeredName = undefined;
      this.setLive(givenInstance(slot, this, this.#offered));
    }
    return super.live(slot);
  }

  /** Gives it one input, for which an instance is made only if something asks. */
  offer(name: string, value: unknown): void {
    this.#offeredName = name;
    this.#offered = value;
  }

  noteCommit(instance: Instance): void {
    (this.committed ??= new Set()).add(instance);
  }

  borrow(slot: Slot): void {
    if (slot.definition.lifetime === "singleton") (this.borrowed ??= new Set()).add(slot);
  }

  /** Records failures that no call is waiting for. However its work ends, it ends as a failure. */
  fail(failures: readonly Failure[]): void {
    if (this.state === "closed") return;
    this.failures.push(...failures);
    if (this.exit) this.#endWith(this.exit);
  }

  beginWork(): void {
    this.#enter("working");
  }

  cut(): void {
    this.wasCut = true;
    if (this.state === "working") this.#enter("open");
  }

  beginClose(exit: Outcome): void {
    this.#enter("closing");
    this.#endWith(exit);
  }

  endClose(): void {
    this.#enter("closed");
    this.tether.target = this.borrowed = this.#offered = undefined;
    this.forgetLive();
    this.app.scopes.delete(this);
  }

  #endWith(exit: Outcome): void {
    this.exit = exit._tag === "Success" && this.failures.length > 0 ? Exit.die(this.failures[0].cause) : exit;
  }

  #enter(state: ScopeState): void {
    this.state = transition(SCOPE_STATES, this.state, state);
    this.changed();
  }
}
