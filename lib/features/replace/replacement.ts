import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import { type Definition, isEager } from "../../bean/definition.ts";
import { Phase } from "../../bean/phase.ts";
import { currentCall, currentLock, currentScope, withLock } from "../../container/ambient.ts";
import { beginAttempt, untilOver } from "../../container/attempt.ts";
import { tooLate } from "../../container/container.ts";
import type {
  AppContainer,
  Attempt,
  Container,
  Instance,
  Lock,
  ScopeContainer,
  Slot,
} from "../../container/model.ts";
import { quote } from "../../errors/describe.ts";
import { type Failure, WiringError } from "../../errors/errors.ts";
import { type BuildError, closedFor, Failures } from "../../errors/failures.ts";
import { dependenciesFirst } from "../../graph/order.ts";
import { awaited, inOrder, spawn } from "../../kernel/async.ts";
import { Observable, SerialQueue } from "../../kernel/state.ts";
import { build, releaseAll } from "../../lifecycle/build.ts";
import { shutdown } from "../../lifecycle/close.ts";
import { breakCycles } from "../../lifecycle/order.ts";
import { startWanted, stopWhere, unlessInUse } from "../../lifecycle/running.ts";
import { awaitWork, inTransition } from "../../lifecycle/transitions.ts";
import { type Changes, planChanges } from "./changes.ts";

/** One replacement at a time for a root and all its descendants. */
const queues = new WeakMap<AppContainer, SerialQueue>();

/**
 * Replaces the app's beans with `beans`. `caller` is the scope that asked. It is not waited for, which would
 * deadlock.
 */
export function replace(
  app: AppContainer,
  beans: readonly Definition[],
  caller: ScopeContainer | undefined,
): Effect.Effect<void, unknown> {
  const action = `replace ${quote(beans[0].name)}`;
  const run = Effect.gen(function* () {
    if (app.isClosing) return yield* Effect.fail(closedFor(action, app.root.closeReason));
    const changes = yield* Effect.try({
      try: () => planChanges(app, beans, action),
      catch: (error) => error,
    });
    return yield* new Replacement(app, changes, caller).run(action);
  });
  if (!queues.has(app.root)) queues.set(app.root, new SerialQueue());
  return inTransition(app, "replace", queues.get(app.root)!.run(run));
}

/** A replacement in progress. It is the lock on the beans that it affects. */
class Replacement extends Observable implements Lock {
  readonly reason = "being replaced";
  #stage: "stopping" | "draining" | "releasing" | "building" | "over" = "stopping";
  readonly #affected = new Set<Slot>();
  /** The scopes that were already using affected beans when the drain began. */
  #activeScopes: ReadonlySet<Container> = new Set();
  /** The singletons that were built before, lazy ones included, and so must be built again. */
  readonly #built = new Set<Slot>();
  readonly #failures: Failure[] = [];

  constructor(
    readonly app: AppContainer,
    readonly changes: Changes,
    readonly caller: ScopeContainer | undefined,
  ) {
    super();
  }

  get isReleasing(): boolean {
    return this.#stage === "releasing";
  }

  waitsFor(asker: Container): boolean {
    if (currentLock() === this) return true;
    const call = currentCall();
    // The tasks of a bean are awaited when it is released.
    if (call?.step === "fork" && this.#isAffected(call.caller as Instance)) return true;
    if (this.#stage !== "draining") return false;
    const scope = currentScope(asker.app);
    const inBoot = asker.kind === "scope" && asker.app.state === "starting";
    return inBoot || this.#activeScopes.has(asker) || (scope !== undefined && this.#activeScopes.has(scope));
  }

  blocks(asker: Container): boolean {
    return this.#stage !== "stopping" && this.#stage !== "over" && !this.waitsFor(asker);
  }

  run(action: string): Effect.Effect<void, BuildError> {
    this.app.setLock(this);
    return Effect.flatMap(Fiber.await(withLock(this, () => spawn(this.#swap(action)))), (exit) => {
      this.app.setLock(undefined);
      for (const slot of this.#affected) slot.setLock(undefined);
      this.#stage = "over";
      this.#activeScopes = new Set();
      this.changed();
      return exit;
    });
  }

  #swap(action: string): Effect.Effect<void, BuildError> {
    return Effect.gen({ self: this }, function* () {
      const { app, changes } = this;
      const failures = this.#failures;
      const old: Changes = new Map([...changes.keys()].map((slot) => [slot, [slot.definition, slot.phase]]));
      let error: BuildError | undefined;

      yield* this.#drain();
      for (const slot of this.#affected) if (slot.home.live(slot)?.isPublished) this.#built.add(slot);
      // If the old beans failed to stop, or their work did not end in time, they are not released.
      if (failures.length === 0) yield* this.#release();
      if (failures.length === 0 && !app.isClosing) {
        error = yield* this.#bringUp(changes);
        if (error === undefined) return;
        if (error instanceof Failures) failures.push(...error.list);
        yield* this.#drain();
        yield* this.#release();
      }
      const restoreError = app.isClosing ? undefined : yield* this.#bringUp(old);
      if (restoreError instanceof Failures) failures.push(...restoreError.list);
      // Neither the new beans nor the old ones could be built, so the app cannot go on.
      if (restoreError && !app.isClosing) {
        shutdown(app, {
          cause: restoreError instanceof Failures ? restoreError.list[0].cause : restoreError,
        });
      }

      if (failures.length === 0) {
        return yield* Effect.fail(error instanceof WiringError ? error : closedFor(action));
      }
      return yield* Effect.fail(new Failures(failures, error instanceof Failures ? error.neededBy : []));
    });
  }

  #isAffected = (instance: Instance): boolean => instance.owner.slot.lock === this;

  /**
   * Locks the replaced slots and all that need them. Child apps can be added meanwhile, so each stage calls this
   * again.
   */
  #lockUsers(): void {
    const users = new Map<Slot | undefined, Slot[]>();
    const link = (user: Slot, need: Slot | undefined): void => {
      // A slot that was made at run time is locked through its parent.
      const [from, to] = [need?.parent ?? need, user.parent ?? user];
      if (users.has(from)) users.get(from)!.push(to);
      else users.set(from, [to]);
    };
    for (const container of this.app.containers()) {
      for (const slot of container.kind === "app" ? container.slots.values() : []) {
        const { needs, phase } = slot.definition;
        // A server keeps running, and calls of its providers wait for the replacement.
        const isServer = phase === Phase.server || slot.phase === Phase.server;
        for (const need of needs) if (!isServer || need.kind !== "provider") link(slot, slot.slotOf(need));
      }
      const instances = container.instances.list((each) => !each.context);
      breakCycles(instances);
      for (const { slot, needs, lookups } of instances) {
        for (const need of needs) link(slot, need.slot);
        lookups?.forEach(({ how }, need) => how === "fetched" && link(slot, need.slot));
      }
    }
    for (const slot of dependenciesFirst(this.changes.keys(), (slot) => users.get(slot) ?? []).reverse()) {
      slot.setLock(this);
      this.#affected.add(slot);
    }
  }

  #attempts(): Attempt[] {
    this.#lockUsers();
    return this.app.containers().flatMap(({ attempts }) =>
      attempts.list((each) => each.instances.some(this.#isAffected))
    );
  }

  #scopesUsingAffected(): ScopeContainer[] {
    return this.app.family().flatMap(({ scopes }) =>
      scopes.list(({ instances, usedSingletons }) =>
        instances.list().some(this.#isAffected) || [...usedSingletons ?? []].some((slot) => slot.lock)
      )
    );
  }

  #stop(containers: readonly Container[], mayStop: (instance: Instance) => boolean): Effect.Effect<void> {
    const ending = { exit: Exit.void, failures: this.#failures };
    return inOrder(
      containers.toReversed(),
      (container) => stopWhere(container, this.#isAffected, ending, mayStop),
    );
  }

  /** Stops the affected beans, blocks new work that would use them, and waits for the work that already uses them. */
  #drain(): Effect.Effect<void> {
    return Effect.gen({ self: this }, function* () {
      const { app } = this;
      if (app.isClosing) return;
      this.#lockUsers();
      yield* this.#stop(app.family(), unlessInUse());
      this.#lockUsers();
      this.#activeScopes = new Set(this.#scopesUsingAffected());
      this.#stage = "draining";
      const isBusy = (scope: ScopeContainer): boolean =>
        scope !== this.caller && (scope.state === "working" || scope.state === "closing");
      const drained: Effect.Effect<void> = Effect.suspend(() => {
        const attempts = this.#attempts();
        const scopes = this.#scopesUsingAffected().filter(isBusy);
        if (attempts.length + scopes.length === 0) return Effect.void;
        const idle = inOrder(scopes, (scope) => scope.until(() => !isBusy(scope)));
        return untilOver(attempts).pipe(Effect.andThen(idle), Effect.andThen(drained));
      });
      yield* awaitWork(app, this.#failures, Effect.raceFirst(drained, app.until(() => app.isClosing)));
    });
  }

  #release(): Effect.Effect<unknown> {
    return Effect.gen({ self: this }, function* () {
      const { app } = this;
      if (app.isClosing) return;
      this.#stage = "releasing";
      const attempts = this.#attempts();
      const [{ definition }] = this.changes.keys();
      for (const attempt of attempts) attempt.refuse(tooLate(attempt.container, definition.name));
      yield* untilOver(attempts);
      yield* this.#stop(app.containers(), () => true);
      yield* inOrder(app.containers().toReversed(), (container) => {
        const instances = container.instances.list((instance) =>
          this.#isAffected(instance) && !instance.context
        );
        if (instances.length === 0) return;
        if (container.state === "working" && container !== this.caller) container.abort();
        const exit = container.exit ?? (container.kind === "scope" ? Exit.interrupt() : Exit.void);
        return awaited((done) => releaseAll(instances, { exit, failures: this.#failures }, done));
      });
    });
  }

  #bringUp(changes: Changes): Effect.Effect<BuildError | undefined> {
    return Effect.gen({ self: this }, function* () {
      const { app } = this;
      for (const [slot, [bean, phase]] of changes) {
        slot.redefine(bean, phase);
        slot.markAsSubstitute();
      }
      this.#stage = "building";
      const wanted = new Map<AppContainer, Slot[]>([[app, []]]);
      for (const slot of this.#affected) {
        if (!this.#built.has(slot) && !(slot.home === app && isEager(slot.definition))) continue;
        if (!wanted.has(slot.home)) wanted.set(slot.home, []);
        wanted.get(slot.home)!.push(slot);
      }
      for (const member of app.family()) {
        if (app.isClosing) return closedFor("go on replacing");
        if (member.isClosing || !wanted.has(member)) continue;
        const attempt = beginAttempt(member, "transition");
        yield* build(wanted.get(member)!, attempt);
        yield* startWanted(member, attempt);
        attempt.end();
        if (attempt.cancelled && (member === app || !attempt.refusal || !member.isClosing)) {
          return attempt.error;
        }
      }
    });
  }
}
