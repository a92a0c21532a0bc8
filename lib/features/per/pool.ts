import * as Effect from "effect/Effect";
import type { Instance, Slot } from "../../container/model.ts";
import { quote } from "../../errors/describe.ts";
import { inTurn } from "../../kernel/async.ts";
import { LinkedSet } from "../../kernel/linked_set.ts";
import type { HookContext } from "../../types/bean.ts";
import { Tenancy } from "./tenancy.ts";

/** The instances of one bean in one app. It decides which there are. */
export class Pool {
  readonly #byKey = new Map<unknown, Tenancy>();
  /** Those that count towards `max`. One that is ending hands its place on to whichever is to follow it. */
  readonly #places = new Set<Tenancy>();
  /** Those that no scope has: the ones that are ending, and the open ones, idle longest first. */
  readonly #ending = new Set<Tenancy>();
  readonly #idle = new LinkedSet<Tenancy>();
  #clearTimer: (() => void) | undefined;

  constructor(readonly slot: Slot, readonly idleMillis: number, readonly max: number) {}

  /** The value for `key`, or an Effect of it. The borrower gives it back when it is released. */
  lend(key: unknown, borrower: Instance, ctx: HookContext): unknown {
    const known = this.#byKey.get(key);
    const isNew = !known?.isUsable;
    const earlier = isNew ? this.#makeRoom(known) : [];
    const tenancy = isNew ? this.#add(key) : known!;
    this.#idle.delete(tenancy);
    tenancy.borrow();
    ctx.defer(() => {
      tenancy.giveBack();
      this.#file(tenancy);
    });
    if (isNew) {
      inTurn(
        () => earlier.pop(),
        (each, next) => each.when(() => each.state === "gone", next),
        () => tenancy.build(borrower.container),
      );
    }
    const value = tenancy.instance?.value;
    return tenancy.state === "open" && !Effect.isEffect(value) ? value : tenancy.value;
  }

  /** Frees a place, and gives those that must be gone before it is taken. `old` had the same key. */
  #makeRoom(old: Tenancy | undefined): Tenancy[] {
    const leaving = old ? [old] : [];
    if (old) this.#places.delete(old);
    if (this.#places.size >= this.max) {
      const [ending] = this.#ending;
      leaving.push(ending ?? this.#idle.first ?? this.#refuse());
    }
    for (const tenancy of leaving) {
      tenancy.end();
      this.#unfile(tenancy);
    }
    return leaving;
  }

  #refuse(): never {
    const { name, lender } = this.slot.definition;
    throw new Error(
      `Cannot build ${quote(name)} for another ${quote(lender!.key)}: all of its instances are in use, ` +
        `and "max" is ${this.max}. Raise that, or try again later`,
    );
  }

  #add(key: unknown): Tenancy {
    const tenancy = new Tenancy(this.slot, key);
    this.#byKey.set(key, tenancy);
    this.#places.add(tenancy);
    tenancy.when(() => tenancy.isSettled, () => this.#file(tenancy));
    tenancy.when(() => tenancy.state === "ending", () => this.#file(tenancy));
    tenancy.when(() => tenancy.state === "gone", () => {
      this.#unfile(tenancy);
      if (this.#byKey.get(key) === tenancy) this.#byKey.delete(key);
      if (this.#idle.isEmpty) this.#watchIdle();
    });
    return tenancy;
  }

  /** Notes that its place could be had, if it could. */
  #file(tenancy: Tenancy): void {
    if (tenancy.isBorrowed || !this.#places.has(tenancy)) return;
    this.#idle.delete(tenancy);
    if (tenancy.state === "ending") this.#ending.add(tenancy);
    if (tenancy.state !== "open") return;
    this.#idle.add(tenancy);
    if (this.#clearTimer === undefined) this.#watchIdle();
  }

  #unfile(tenancy: Tenancy): void {
    this.#places.delete(tenancy);
    this.#ending.delete(tenancy);
    this.#idle.delete(tenancy);
  }

  /** Sets the one alarm, for the instance that has been idle longest. A request does not touch it. */
  #watchIdle(): void {
    const { env } = this.slot.home;
    const left = ({ idleSince }: Tenancy): number => idleSince + this.idleMillis - env.now();
    this.#clearTimer?.();
    this.#clearTimer = this.#idle.first && env.timers.after(left(this.#idle.first), () => {
      for (let oldest = this.#idle.first; oldest && left(oldest) <= 0; oldest = this.#idle.first) {
        oldest.end();
        this.#idle.delete(oldest);
        this.#file(oldest);
      }
      this.#watchIdle();
    });
  }
}
