// A shared bean lives in a small app of its own. What the apps that list it build and release is a lease on it.

import * as Context from "effect/Context";
import * as Deferred from "effect/Deferred";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import { type BeanHook, type Definition, definition, isStartable } from "../bean/definition.ts";
import { DEFAULTS } from "../bean/settings.ts";
import { makeApp } from "../container/app.ts";
import { Environment, type Monitor } from "../container/environment.ts";
import type { AppContainer, Features, Instance, Slot } from "../container/model.ts";
import { expose, install, serviceInstance } from "../container/slot.ts";
import { quote } from "../errors/describe.ts";
import { type Failure, WiringError } from "../errors/errors.ts";
import { type BuildError, Failures } from "../errors/failures.ts";
import { notShared } from "../graph/wiring.ts";
import { delegate, demand } from "../lifecycle/build.ts";
import { cancelTransitions, closeApp, expire } from "../lifecycle/close.ts";
import { startApp, stopApp } from "../lifecycle/running.ts";
import { StepContext } from "../steps/context.ts";
import { failContainer } from "../steps/tasks.ts";
import type { ShutdownRequest } from "../types/app.ts";
import type { HookContext } from "../types/bean.ts";

const sharedBeans = new Map<Definition, SharedBean>();
const leased = new WeakMap<Instance, SharedBean>();
const leaseDefinitions = new WeakMap<Definition, Definition>();

class SharedBean {
  readonly #app: AppContainer;
  readonly #slot: Slot;
  readonly #leases = new Set<Instance>();
  /** Leases, and shared beans that need this one. */
  #holders = 0;
  #startedLeases = 0;

  constructor(readonly bean: Definition, readonly needs: readonly SharedBean[], features: Features) {
    const monitor: Monitor = {
      failure: (failure, retryIn) => this.#users().forEach(({ env }) => env.report([failure], retryIn)),
      warning: ({ bean, message }) => this.#users().forEach(({ env }) => env.warn(bean, message)),
    };
    const app = this.#app = makeApp(undefined, new Environment(DEFAULTS, Context.empty(), monitor), {
      ...features,
      handleOf: (app) => Object.assign(features.handleOf(app), { shutdown: this.#shutDownUsers }),
    });
    app.moveTo("stopped");
    for (const need of needs) {
      need.#holders++;
      expose(app, serviceInstance(app, need.bean.name, need.#value));
    }
    this.#slot = install(app, { ...bean, when: undefined });
    sharedBeans.set(bean, this);
  }

  /** The `acquire` of a lease. */
  static acquire(bean: Definition, ctx: HookContext): Effect.Effect<unknown, unknown> {
    const lease = StepContext.instanceOf(ctx);
    const known = sharedBeans.get(bean);
    const teardown = known && known.#app.teardown;
    // It may exist only once, so the next one waits until the last has gone.
    if (teardown && known.#app.state !== "closed") {
      return Effect.flatMap(Fiber.join(teardown), () => SharedBean.acquire(bean, ctx));
    }
    const needs = bean.needs.flatMap(({ name }, index) => {
      const { raw, state } = lease.needs[index];
      if (state === "absent") return [];
      const need = [...sharedBeans.values()].find((each) => each.bean.name === name && each.#value === raw);
      if (need === undefined) {
        throw new WiringError(`build ${quote(bean.name)}`, [notShared(bean.name, name)]);
      }
      return need;
    });
    const shared = known && !teardown ? known : new SharedBean(bean, needs, lease.container.app.features);
    return shared.#lease(lease, ctx);
  }

  /** The `start` of a lease. It runs from the first lease's start until the last one's stop. */
  start(lease: Instance, ctx: HookContext): Effect.Effect<void, unknown> {
    const app = this.#app;
    this.#keepTimeWith(lease);
    this.#startedLeases++;
    const starting = delegate(lease.container.app, startApp(app, this.#slot));
    let heard = false;
    ctx.defer(() => {
      if (--this.#startedLeases > 0) return;
      this.#keepTimeWith(lease);
      if (!heard) cancelTransitions(app);
      return relay(lease, Effect.map(stopApp(app), (failures) => [...app.failures.splice(0), ...failures]));
    });
    return Effect.onExit(starting, (exit) => Effect.sync(() => heard = !Exit.hasInterrupts(exit)));
  }

  get instance(): Instance | undefined {
    return this.#app.live(this.#slot);
  }

  get #value(): unknown {
    return this.instance?.value;
  }

  #users(): AppContainer[] {
    return [...new Set([...this.#leases].map(({ container }) => container.app))];
  }

  /** Its end is for its users to decide, so a shutdown or a failed task goes to all of them. */
  #shutDownUsers = (request?: ShutdownRequest): void => {
    const failures = this.#app.teardown ? [] : this.#app.failures.splice(0);
    for (const user of this.#users()) {
      if (failures.length > 0) failContainer(user, failures);
      else user.handle.shutdown(request);
    }
  };

  /** Its cleanups run under the deadlines of the lease that sets them off. */
  #keepTimeWith(lease: Instance): void {
    const { env, env: { settings: { stopTimeout } } } = lease.container.app;
    this.#app.env.keepTimeWith(
      env,
      typeof stopTimeout === "number" ? stopTimeout : () => stopTimeout(lease.phase),
    );
    lease.delegateTo(this.#app.instances.list());
  }

  #lease(lease: Instance, ctx: HookContext): Effect.Effect<unknown, unknown> {
    const app = this.#app;
    this.#holders++;
    this.#leases.add(lease);
    this.#keepTimeWith(lease);
    leased.set(lease, this);
    // A release that is given up on has its deadlines cut short, and what it still calls must be called before we go on.
    const released = Deferred.makeUnsafe<void>();
    ctx.defer(() => Deferred.await(released));
    ctx.defer(() =>
      Effect.onInterrupt(
        relay(lease, Effect.ensuring(this.#release(lease), Deferred.succeed(released, undefined))),
        () => Effect.sync(() => this.#holders === 0 && expire(app)),
      )
    );
    const building = Effect.callback<readonly Instance[], BuildError>((resume) =>
      demand(app, [this.#slot], app, undefined, resume)
    );
    return Effect.map(delegate(lease.container.app, building), ([instance]) => instance.value);
  }

  #release(lease: Instance): Effect.Effect<readonly Failure[]> {
    return Effect.gen({ self: this }, function* () {
      const failures: Failure[] = [];
      const released: SharedBean[] = [this];
      this.#leases.delete(lease);
      for (const shared of released) {
        if (--shared.#holders > 0) continue;
        const app = shared.#app;
        // The last one out hears of what fails late.
        shared.#leases.add(lease);
        shared.#keepTimeWith(lease);
        const teardown = closeApp(app, lease.onRelease!.exit);
        if (app.env.expiry) expire(app);
        yield* Fiber.join(teardown);
        if (sharedBeans.get(shared.bean) === shared) sharedBeans.delete(shared.bean);
        failures.push(...app.failures);
        released.push(...shared.needs);
      }
      return failures;
    });
  }
}

/** Delegates a way down, and fails with its failures. */
function relay(lease: Instance, work: Effect.Effect<readonly Failure[]>): Effect.Effect<void, BuildError> {
  const checked = Effect.flatMap(
    work,
    (failures) => failures.length > 0 ? Effect.fail(new Failures(failures)) : Effect.void,
  );
  return delegate(lease.container.app, checked);
}

const startLease: BeanHook = (_self, _deps, ctx) => {
  const lease = StepContext.instanceOf(ctx);
  return leased.get(lease)!.start(lease, ctx);
};

/** For a lease, the instance that it is on. Any other instance is itself. */
export const behindLease = (instance: Instance): Instance => leased.get(instance)?.instance ?? instance;

/** The definition of a lease on `bean`. There is one for each bean, so sharing it twice gives the same bean. */
export function leaseOn(bean: Definition): Definition {
  if (bean.shared || bean.kind === "input") return bean;
  const lease = leaseDefinitions.get(bean) ?? definition(bean.name, {
    ...bean,
    kind: bean.kind === "part" ? "part" : "made",
    shared: true,
    acquire: (_, ctx) => SharedBean.acquire(bean, ctx),
    // What the shared app is to provide must be there before it is built.
    needs: bean.needs.map((need) => need.kind === "provider" ? { ...need, kind: "required" } : need),
    retry: undefined,
    restart: undefined,
    init: undefined,
    start: isStartable(bean) ? startLease : undefined,
    stop: undefined,
    release: false,
  });
  leaseDefinitions.set(bean, lease);
  return lease;
}
