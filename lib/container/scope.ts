import * as Exit from "effect/Exit";
import type { Failure } from "../errors/errors.ts";
import { PLAIN_LABEL } from "../errors/waiting.ts";
import type { AnyExit } from "../kernel/call.ts";
import { type ClearableRef, transition, type Transitions } from "../kernel/state.ts";
import type { AppScope } from "../types/app.ts";
import { InstanceOwner } from "./container.ts";
import { givenInstance } from "./instance.ts";
import type { AppContainer, Instance, ScopeContainer, Slot, StartTarget } from "./model.ts";
import { ScopeOutcome } from "./outcome.ts";

type ScopeState = "open" | "working" | "closing" | "closed";

export const SCOPE_STATES: Transitions<ScopeState> = {
  open: ["working", "closing"],
  working: ["open", "closing"],
  closing: ["closed"],
  closed: [],
};

const AUTO_START: StartTarget = { level: "auto", covered: "auto" };

/** What a scope was opened for. */
export interface ScopeOrigin {
  /** Safe to print, such as `GET /export/42`. It may be a getter, so read it only when it is needed. */
  readonly label: string;
  /** For a request: the name of the server's bean. */
  readonly server?: string;
}

const PLAIN: ScopeOrigin = { label: PLAIN_LABEL };

export class ScopeMachine extends InstanceOwner {
  readonly kind = "scope";
  /** A reference to this scope, cleared when the scope closes. */
  readonly ref: ClearableRef<ScopeContainer> & { readonly root: AppContainer };
  /** A close of the app waits for a `working` scope. */
  state: ScopeState = "open";
  readonly outcome = new ScopeOutcome();
  /** When the scope was opened, by its app's `env.now()`. */
  readonly openedAt: number;
  origin = PLAIN;
  /** The singletons that the scope's work has asked for. */
  usedSingletons: Set<Slot> | undefined;
  previous: ScopeContainer | undefined;
  next: ScopeContainer | undefined;
  #offeredName: string | undefined;
  #offered: unknown;

  constructor(readonly app: AppContainer, readonly handle: AppScope<unknown>) {
    super(AUTO_START);
    this.ref = { target: this, root: app.root };
    this.openedAt = app.env.now();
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

  /** Gives the scope one input. An instance is made for the input only if something asks for it. */
  offer(name: string, value: unknown): void {
    this.#offeredName = name;
    this.#offered = value;
  }

  setOrigin(origin: ScopeOrigin): void {
    this.origin = origin;
  }

  noteUse(slot: Slot): void {
    if (slot.definition.lifetime === "singleton") (this.usedSingletons ??= new Set()).add(slot);
  }

  /** Records failures that no caller is waiting for. The scope then ends as a failure, even if its work succeeds. */
  fail(failures: readonly Failure[]): void {
    if (this.state === "closed") return;
    this.failures.push(...failures);
    if (this.exit) this.#endWith(this.exit);
  }

  beginWork(): void {
    this.#enter("working");
  }

  /** Marks the scope as aborted, so that a close no longer waits for its work. */
  abort(): void {
    this.outcome.abort();
    if (this.state === "working") this.#enter("open");
  }

  beginClose(exit: AnyExit): void {
    this.#enter("closing");
    this.#endWith(exit);
  }

  endClose(): void {
    this.#enter("closed");
    this.ref.target = this.usedSingletons = this.#offered = undefined;
    this.forgetLive();
    this.app.scopes.delete(this);
  }

  #endWith(exit: AnyExit): void {
    this.exit = exit._tag === "Success" && this.failures.length > 0 ? Exit.die(this.failures[0].cause) : exit;
  }

  #enter(state: ScopeState): void {
    this.state = transition(SCOPE_STATES, this.state, state);
    this.changed();
  }
}
