// A shared bean lives in a small private app, which closes when the bean's reference count reaches zero.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import type { Definition } from "../../bean/definition.ts";
import { DEFAULTS } from "../../bean/settings.ts";
import { AppMachine } from "../../container/app.ts";
import { EnvironmentRecord, type Monitor } from "../../container/environment.ts";
import type { AppContainer, Features, Instance, Slot } from "../../container/model.ts";
import { expose, install, serviceInstance } from "../../container/slot.ts";
import type { Failure } from "../../errors/errors.ts";
import type { BuildError } from "../../errors/failures.ts";
import { demand } from "../../lifecycle/build.ts";
import { cancelTransitions, closeApp, expire } from "../../lifecycle/close.ts";
import { startApp, stopApp } from "../../lifecycle/running.ts";
import { failContainer } from "../../steps/tasks.ts";
import type { ShutdownRequest } from "../../types/app.ts";

/** The shared beans of this process that have not closed. */
export const sharedBeans = new Map<Definition, SharedBean>();

/** Each method takes the reference that it acts for. The deadlines come from a reference's app: see `#useTimingOf`. */
export class SharedBean {
  readonly #app: AppContainer;
  readonly #slot: Slot;
  /** The apps of these references receive the bean's failures and warnings. */
  readonly #references = new Set<Instance>();
  /** Counts the references, and the shared beans that need this one. */
  #referenceCount = 0;
  readonly #starters = new Set<Instance>();

  constructor(readonly bean: Definition, readonly needs: readonly SharedBean[], features: Features) {
    const monitor: Monitor = {
      failure: (failure, retryIn) => this.#users().forEach(({ env }) => env.report([failure], retryIn)),
      warning: ({ bean, message }) => this.#users().forEach(({ env }) => env.warn(bean, message)),
    };
    const app = this.#app = new AppMachine(
      undefined,
      new EnvironmentRecord(DEFAULTS, Context.empty(), monitor),
      {
        ...features,
        handleOf: (app) => Object.assign(features.handleOf(app), { shutdown: this.#shutDownUsers }),
      },
    );
    app.moveTo("stopped");
    for (const need of needs) {
      need.#referenceCount++;
      expose(app, serviceInstance(app, need.bean.name, need.instance?.value));
    }
    this.#slot = install(app, { ...bean, when: undefined });
    sharedBeans.set(bean, this);
  }

  get instance(): Instance | undefined {
    return this.#app.live(this.#slot);
  }

  /** The fiber of the private app's close, if that has begun. */
  get teardown(): Fiber.Fiber<void> | undefined {
    return this.#app.teardown;
  }

  /** Counts the reference at once, and returns an Effect that builds the bean unless it is already built. */
  addReference(reference: Instance): Effect.Effect<readonly Instance[], BuildError> {
    this.#referenceCount++;
    this.#references.add(reference);
    this.#useTimingOf(reference);
    return Effect.callback((resume) => demand(this.#app, [this.#slot], this.#app, undefined, resume));
  }

  /** The bean runs from the first reference's start until the last reference's stop. */
  start(reference: Instance): Effect.Effect<void, BuildError> {
    this.#starters.add(reference);
    this.#useTimingOf(reference);
    return startApp(this.#app, this.#slot);
  }

  stop(reference: Instance, isStarting: boolean): Effect.Effect<readonly Failure[]> {
    this.#starters.delete(reference);
    this.#useTimingOf(reference);
    if (this.#starters.size > 0) return Effect.succeed([]);
    if (isStarting) cancelTransitions(this.#app);
    return Effect.map(stopApp(this.#app), (failures) => [...this.#app.failures.splice(0), ...failures]);
  }

  /** Closes the bean if this was its last reference, and then drops its references to its needs in the same way. */
  removeReference(reference: Instance): Effect.Effect<readonly Failure[]> {
    return Effect.gen({ self: this }, function* () {
      const failures: Failure[] = [];
      const dropped: SharedBean[] = [this];
      this.#references.delete(reference);
      const [remaining] = this.#references;
      if (remaining) this.#useTimingOf(remaining);
      for (const shared of dropped) {
        if (--shared.#referenceCount > 0) continue;
        failures.push(...yield* shared.#close(reference));
        dropped.push(...shared.needs);
      }
      return failures;
    });
  }

  /** Makes the bean's close stop waiting for hooks. */
  expire(): void {
    if (this.#referenceCount === 0) expire(this.#app);
  }

  #close(reference: Instance): Effect.Effect<readonly Failure[]> {
    // The last reference is added back, so that its app receives any late failures.
    this.#references.add(reference);
    this.#useTimingOf(reference);
    const teardown = closeApp(this.#app, reference.onRelease!.exit);
    if (this.#app.env.expiry) this.expire();
    teardown.addObserver(() => sharedBeans.delete(this.bean));
    return Effect.map(Fiber.join(teardown), () => this.#app.failures);
  }

  #users(): AppContainer[] {
    return [...new Set([...this.#references].map(({ container }) => container.app))];
  }

  /** The private app must not close by itself, so a shutdown or a failed task is passed to every app that uses it. */
  #shutDownUsers = (request?: ShutdownRequest): void => {
    const failures = this.teardown ? [] : this.#app.failures.splice(0);
    for (const user of this.#users()) {
      if (failures.length > 0) failContainer(user, failures);
      else user.handle.shutdown(request);
    }
  };

  /**
   * Uses the clock and deadlines of the app that has run the bean longest, so that another app's test clock cannot
   * stall it. If the bean is not running, it uses those of the app of `reference`.
   */
  #useTimingOf(reference: Instance): void {
    const [starter = reference] = this.#starters;
    const { env, env: { settings: { stopTimeout } } } = starter.container.app;
    this.#app.env.useClockOf(env);
    this.#app.env.useDeadlinesOf(
      env,
      typeof stopTimeout === "number" ? stopTimeout : () => stopTimeout(starter.phase),
    );
    reference.setInner(this.#app.instances.list());
  }
}
