import * as Exit from "effect/Exit";
import type { Failure } from "../errors/errors.ts";
import type { Outcome } from "../kernel/call.ts";
import { emptyList } from "../kernel/linked_set.ts";
import { type Tether, transition, type Transitions } from "../kernel/state.ts";
import type { AppScope } from "../types/app.ts";
import { InstanceOwner } from "./container.ts";
import { givenInstance } from "./instance.ts";
import type { AppContainer, Instance, ScopeContainer, ScopeState, Slot, StartTarget } from "./model.ts";

export const SCOPE_STATES: Transitions<ScopeState> = {
  open: ["working", "closing"],
  working: ["open", "closing"],
  closing: ["closed"],
  closed: [],
};

const AUTO_START: StartTarget = { level: "auto", covered: "auto" };

class ScopeMachine extends InstanceOwner implements ScopeContainer {
  readonly kind = "scope";
  readonly tether: Tether<ScopeContainer> = { target: this };
  state: ScopeState = "open";
  exit: Outcome | undefined;
  wasCut = false;
  borrowed: Set<Slot> | undefined;
  enlisted: string[] | undefined;
  previous: ScopeContainer | undefined;
  next: ScopeContainer | undefined;
  #offeredName: string | undefined;
  #offered: unknown;

  constructor(readonly app: AppContainer, readonly handle: AppScope<unknown>) {
    super(AUTO_START);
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

  enlist(name: string): void {
    (this.enlisted ??= emptyList()).push(name);
  }

  offer(name: string, value: unknown): void {
    this.#offeredName = name;
    this.#offered = value;
  }

  borrow(slot: Slot): void {
    if (slot.definition.lifetime === "singleton") (this.borrowed ??= new Set()).add(slot);
  }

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

export const makeScope = (app: AppContainer, handle: AppScope<unknown>): ScopeContainer =>
  new ScopeMachine(app, handle);
