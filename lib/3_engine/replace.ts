import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import { type Definition, isEager } from "../1_definitions/definition.ts";
import { quote } from "../1_definitions/describe.ts";
import { type Failure, WiringError } from "../1_definitions/errors.ts";
import { phaseOf } from "../1_definitions/settings.ts";
import { dependenciesFirst } from "../2_graph/order.ts";
import { checkWiring } from "../2_graph/wiring.ts";
import { inSwap } from "./ambient.ts";
import { Attempt } from "./attempt.ts";
import { build, releaseAll } from "./build.ts";
import { tooLate } from "./claim.ts";
import { awaitWork, shutdown } from "./close.ts";
import { type AppContainer, type Container, ScopeContainer, type Slot } from "./container.ts";
import { Setback, type Trouble } from "./failures.ts";
import { awaited, inOrder, spawn } from "./fibers.ts";
import { Instance } from "./instance.ts";
import { transition } from "./observe.ts";
import { closedFor, startWanted, stopWhere } from "./running.ts";
import { define, install, isKnownInput, outsideOf, publishServices } from "./slots.ts";
import { Swap } from "./swap.ts";

/** Swaps `beans` in. `caller` is the scope that asked, which cannot be waited for since it waits for this. */
export function replace(
  app: AppContainer,
  beans: readonly Definition[],
  caller: ScopeContainer | undefined,
): Effect.Effect<void, unknown> {
  const action = `replace ${quote(beans[0].name)}`;
  const run = Effect.gen(function* () {
    if (app.doomed) return yield* Effect.fail(closedFor(action));
    const changes = yield* Effect.try({ try: () => prepare(app, beans, action), catch: (error) => error });
    const replacement = new Replacement(app, changes, caller);
    const { swap } = replacement;
    app.root.swap = swap;
    const exit = yield* Fiber.await(inSwap(swap, () => spawn(replacement.run(action))));
    app.root.swap = undefined;
    for (const slot of replacement.affected) slot.swap = undefined;
    swap.stage = "over";
    swap.changed();
    return yield* exit;
  });
  return transition(app, "replace", app.swaps.take(run));
}

type Changes = ReadonlyMap<Slot, readonly [bean: Definition, phase: number]>;

/** Checks the graph that the replacement would leave, before anything is touched. */
function prepare(app: AppContainer, beans: readonly Definition[], action: string): Changes {
  const problems: string[] = [];
  const graph = new Map<string, Definition>();
  for (const [name, slot] of app.slots) if (slot.history) graph.set(name, slot.definition);
  for (const bean of beans) {
    const old = app.slots.get(bean.name);
    const name = quote(bean.name);
    if (old === undefined) {
      if (bean.kind !== "part" && (bean.kind !== "input" || bean === beans[0])) {
        problems.push(`${name} is not one of this app's own beans. Call replace on the app that lists it`);
      }
    } else if (old.history === undefined || app.live.get(old)?.guestContext) {
      problems.push(`${name} comes from a plain layer, which cannot be rebuilt. List it as a bean`);
    } else if (old.definition.lifetime !== bean.lifetime) {
      problems.push(`${name} is ${old.definition.lifetime}, and its replacement must be too`);
    }
    graph.set(bean.name, bean);
  }
  checkWiring(graph, outsideOf(app, app.context), problems);
  if (problems.length > 0) throw new WiringError(action, problems);

  const changes = new Map<Slot, readonly [Definition, number]>();
  for (const bean of beans) {
    if (isKnownInput(app, bean)) continue;
    changes.set(app.slots.get(bean.name) ?? install(app, bean), [bean, phaseOf(app.settings, bean)]);
  }
  publishServices(app, beans);
  return changes;
}

class Replacement {
  readonly swap = new Swap();
  readonly affected = new Set<Slot>();
  /** The singletons that were built before, lazy ones included, and so must be built again. */
  readonly #built = new Set<Slot>();
  readonly #failures: Failure[] = [];

  constructor(
    readonly app: AppContainer,
    readonly changes: Changes,
    readonly caller: ScopeContainer | undefined,
  ) {}

  run(action: string): Effect.Effect<void, Trouble> {
    return Effect.gen({ self: this }, function* () {
      const { app, changes } = this;
      const failures = this.#failures;
      const old: Changes = new Map([...changes.keys()].map((slot) => [slot, [slot.definition, slot.phase]]));
      let trouble: Trouble | undefined;

      yield* this.#quiesce();
      for (const slot of this.affected) if (slot.home.live.get(slot)?.exposed) this.#built.add(slot);
      // If the old beans would not stop, or their work would not end, nothing is taken from under it.
      if (failures.length === 0) yield* this.#release();
      if (failures.length === 0 && !app.doomed) {
        trouble = yield* this.#bringUp(changes);
        if (trouble === undefined) return;
        if (trouble instanceof Setback) failures.push(...trouble.failures);
        yield* this.#quiesce();
        yield* this.#release();
      }
      const relapse = app.doomed ? undefined : yield* this.#bringUp(old);
      if (relapse instanceof Setback) failures.push(...relapse.failures);
      // With neither definition standing, the app would be left with holes in it.
      if (relapse && !app.doomed) {
        shutdown(app, { cause: relapse instanceof Setback ? relapse.failures[0].cause : relapse });
      }

      if (failures.length > 0) {
        return yield* Effect.fail(new Setback(failures, trouble instanceof Setback ? trouble.neededBy : []));
      }
      return yield* Effect.fail(trouble instanceof WiringError ? trouble : closedFor(action));
    });
  }

  #isAffected = (instance: Instance): boolean => instance.owner.slot.swap === this.swap;

  /** Marks every slot that needs a replaced one. Children come and go, so it is done again at each stage. */
  #mark(): void {
    const slots = this.app.family().flatMap((member) => [...member.slots.values()]);
    const users = new Map<Slot | undefined, Slot[]>();
    const link = (user: Slot, need: Slot | undefined): void => {
      if (!users.get(need)?.push(user)) users.set(need, [user]);
    };
    for (const slot of slots) for (const { key } of slot.definition.needs) link(slot, slot.home.lookup(key));
    for (const container of this.app.containers()) {
      for (const { slot, needs, definition, guestContext } of container.instances.list()) {
        if (!guestContext) { for (const need of needs.slice(definition.needs.length)) link(slot, need.slot); }
      }
    }
    for (const slot of dependenciesFirst(this.changes.keys(), (slot) => users.get(slot) ?? []).reverse()) {
      slot.swap = this.swap;
      this.affected.add(slot);
    }
  }

  #attempts(): Attempt[] {
    const touches = (attempt: Attempt): boolean =>
      attempt.actors.some((actor) => actor instanceof Instance && this.#isAffected(actor));
    this.#mark();
    return this.app.containers().flatMap((container) => container.attempts.list()).filter(touches);
  }

  #holds(container: Container): container is ScopeContainer {
    return container instanceof ScopeContainer &&
      (container.instances.list().some(this.#isAffected) ||
        [...container.borrowed ?? []].some((slot) => slot.swap));
  }

  #stop(containers: readonly Container[]): Effect.Effect<void> {
    return inOrder(
      containers.toReversed(),
      (container) => stopWhere(container, this.#isAffected, Exit.void, this.#failures),
    );
  }

  /** Stops the affected beans, shuts the gate, and waits for the work that is already using them. */
  #quiesce(): Effect.Effect<void> {
    return Effect.gen({ self: this }, function* () {
      const { app, swap } = this;
      if (app.doomed) return;
      this.#mark();
      yield* this.#stop(app.family());
      this.#mark();
      const holders = app.containers().filter((container) => this.#holds(container));
      swap.holders = new Set(holders);
      swap.stage = "draining";
      const busy = (scope: ScopeContainer): boolean =>
        scope !== this.caller && (scope.use === "working" || scope.state === "closing");
      const drain: Effect.Effect<void> = Effect.suspend(() => {
        const waits = [
          ...this.#attempts().map((attempt) => attempt.until(() => attempt.over)),
          ...app.containers().filter((each) => this.#holds(each)).filter(busy).map((scope) =>
            scope.until(() => !busy(scope))
          ),
        ];
        return waits.length === 0 ? Effect.void : Effect.andThen(Effect.all(waits, { discard: true }), drain);
      });
      yield* awaitWork(app, this.#failures, Effect.raceFirst(drain, app.until(() => app.doomed)));
    });
  }

  #release(): Effect.Effect<unknown> {
    return Effect.gen({ self: this }, function* () {
      const { app, swap } = this;
      if (app.doomed) return;
      swap.stage = "releasing";
      swap.holders = new Set();
      const attempts = this.#attempts();
      for (const attempt of attempts) {
        attempt.refuse(tooLate(attempt.container, [...this.changes.keys()][0].definition.name));
      }
      yield* inOrder(attempts, (attempt) => attempt.until(() => attempt.over));
      yield* this.#stop(app.containers());
      yield* inOrder(app.containers().toReversed(), (container) => {
        const instances = container.instances.list((instance) =>
          this.#isAffected(instance) && !instance.guestContext
        );
        if (instances.length === 0) return;
        const inScope = container instanceof ScopeContainer;
        if (inScope && container.use === "working" && container !== this.caller) container.use = "cut";
        const exit = container.exit ?? (inScope ? Exit.interrupt() : Exit.void);
        return awaited((done) => releaseAll(container, instances, exit, this.#failures, done));
      });
    });
  }

  #bringUp(changes: Changes): Effect.Effect<Trouble | undefined> {
    return Effect.gen({ self: this }, function* () {
      const { app, swap } = this;
      for (const [slot, [bean, phase]] of changes) define(slot, bean, phase);
      swap.stage = "building";
      const wanted = new Map<AppContainer, Slot[]>([[app, []]]);
      for (const slot of this.affected) {
        if (!this.#built.has(slot) && !(slot.home === app && isEager(slot.definition))) continue;
        if (!wanted.has(slot.home)) wanted.set(slot.home, []);
        wanted.get(slot.home)!.push(slot);
      }
      for (const member of app.family()) {
        if (app.doomed) return closedFor("go on replacing");
        if (member.doomed || !wanted.has(member)) continue;
        const attempt = new Attempt(member, "transition");
        yield* build(wanted.get(member)!, attempt);
        yield* startWanted(member, attempt);
        attempt.end();
        if (attempt.cancelled && (member === app || !attempt.refusal || !member.doomed)) {
          return attempt.trouble;
        }
      }
    });
  }
}
