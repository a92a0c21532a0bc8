// A shared bean lives in a small app of its own. What the apps that list it build and release is a lease on it.

import * as Context from "effect/Context";
import * as Deferred from "effect/Deferred";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import type { App } from "../1_definitions/app_types.ts";
import type { HookContext } from "../1_definitions/bean_types.ts";
import { type Definition, definition, isStartable } from "../1_definitions/definition.ts";
import { quote } from "../1_definitions/describe.ts";
import { type Failure, WiringError } from "../1_definitions/errors.ts";
import { DEFAULTS } from "../1_definitions/settings.ts";
import { notShared } from "../2_graph/wiring.ts";
import { commission, obtain } from "./build.ts";
import { cancelTransitions, closeApp, expire } from "./close.ts";
import { AppContainer, type Slot } from "./container.ts";
import { Setback, type Trouble } from "./failures.ts";
import { crash, Ctx } from "./hook_context.ts";
import type { Instance } from "./instance.ts";
import { emit } from "./observe.ts";
import { startApp, stopApp } from "./running.ts";
import { install, publish, service } from "./slots.ts";

type Expose = (app: AppContainer) => App<unknown>;

const tenancies = new Map<Definition, Tenancy>();
const tenancyOf = new WeakMap<Instance, Tenancy>();
const leases = new WeakMap<Definition, Definition>();

class Tenancy {
  readonly app: AppContainer;
  readonly slot: Slot;
  readonly tenants = new Set<Instance>();
  /** Leases held by apps, and by the shared beans that need this one. */
  holds = 0;
  runners = 0;

  constructor(readonly bean: Definition, readonly needs: readonly Tenancy[], expose: Expose) {
    const users = (): AppContainer[] => [...new Set([...this.tenants].map(({ container }) => container.app))];
    const onEvent: typeof DEFAULTS.onEvent = (event) =>
      event.type === "error" && users().forEach((app) => emit(app, event));
    this.app = new AppContainer(undefined, { ...DEFAULTS, onEvent }, Context.empty(), (app) =>
      // Its end is for its tenants to decide, so a shutdown or a failed task goes to all of them.
      Object.assign(expose(app), {
        shutdown: (request?: Parameters<App<unknown>["shutdown"]>[0]): void => {
          const failures = app.teardown ? [] : app.failures.splice(0);
          for (const user of users()) {
            failures.length > 0 ? crash(user, failures) : user.handle.shutdown(request);
          }
        },
      }));
    this.app.state = "stopped";
    for (const need of needs) {
      need.holds++;
      publish(this.app, service(this.app, need.bean.name, need.value));
    }
    this.slot = install(this.app, bean);
    tenancies.set(bean, this);
  }

  get value(): unknown {
    return this.app.live.get(this.slot)?.value;
  }

  /** Its cleanups run under the deadlines of the tenant that sets them off. */
  obey(tenant: Instance): void {
    const { settings: { stopTimeout, releaseTimeout }, clock, expired } = tenant.container.app;
    const forPhase = typeof stopTimeout === "number" ? stopTimeout : () => stopTimeout(tenant.phase);
    this.app.settings = { ...this.app.settings, stopTimeout: forPhase, releaseTimeout };
    this.app.clock = clock;
    this.app.expired = expired;
    tenant.delegates = this.app.instances.list();
  }

  drop(tenant: Instance): Effect.Effect<readonly Failure[]> {
    return Effect.gen({ self: this }, function* () {
      const failures: Failure[] = [];
      const dropped: Tenancy[] = [this];
      this.tenants.delete(tenant);
      for (const tenancy of dropped) {
        if (--tenancy.holds > 0) continue;
        // The last one out hears of what fails late.
        tenancy.tenants.add(tenant);
        tenancy.obey(tenant);
        const teardown = closeApp(tenancy.app, tenant.life!.exit);
        if (tenancy.app.expired) expire(tenancy.app);
        yield* Fiber.join(teardown);
        if (tenancies.get(tenancy.bean) === tenancy) tenancies.delete(tenancy.bean);
        failures.push(...tenancy.app.failures);
        dropped.push(...tenancy.needs);
      }
      return failures;
    });
  }
}

/** Commissions a way down, and fails with its failures. */
function relay(
  { container }: Instance,
  work: Effect.Effect<readonly Failure[]>,
): Effect.Effect<void, Trouble> {
  return commission(
    container.app,
    Effect.flatMap(
      work,
      (failures) => failures.length > 0 ? Effect.fail(new Setback(failures)) : Effect.void,
    ),
  );
}

function join(bean: Definition, ctx: HookContext, expose: Expose): Effect.Effect<unknown, unknown> {
  const tenant = Ctx.instanceOf(ctx);
  const known = tenancies.get(bean);
  // It may exist only once, so the next one waits until the last has gone.
  if (known?.app.teardown && known.app.state !== "closed") {
    return Effect.flatMap(Fiber.join(known.app.teardown), () => join(bean, ctx, expose));
  }
  const needs = bean.needs.map(({ key }, index) => {
    const { raw } = tenant.needs[index];
    const need = [...tenancies.values()].find((tenancy) =>
      tenancy.bean.name === key && tenancy.value === raw
    );
    if (need === undefined) throw new WiringError(`build ${quote(bean.name)}`, [notShared(bean.name, key)]);
    return need;
  });
  const tenancy = known && !known.app.teardown ? known : new Tenancy(bean, needs, expose);
  tenancy.holds++;
  tenancy.tenants.add(tenant);
  tenancy.obey(tenant);
  tenancyOf.set(tenant, tenancy);
  // A drop that is given up on has its deadlines cut short, and what it still calls must be called before we go on.
  const dropped = Deferred.makeUnsafe<void>();
  ctx.defer(() => Deferred.await(dropped));
  ctx.defer(() =>
    Effect.onInterrupt(
      relay(tenant, Effect.ensuring(tenancy.drop(tenant), Deferred.succeed(dropped, undefined))),
      () => Effect.sync(() => tenancy.holds === 0 && expire(tenancy.app)),
    )
  );
  return Effect.map(
    commission(tenant.container.app, obtain(tenancy.app, [tenancy.slot])),
    ([instance]) => instance.value,
  );
}

/** It runs from the first tenant's start until the last tenant's stop. */
function run(ctx: HookContext): Effect.Effect<void, unknown> {
  const tenant = Ctx.instanceOf(ctx);
  const tenancy = tenancyOf.get(tenant)!;
  tenancy.obey(tenant);
  tenancy.runners++;
  const starting = commission(tenant.container.app, startApp(tenancy.app, tenancy.slot));
  let heard = false;
  ctx.defer(() => {
    if (--tenancy.runners > 0) return;
    tenancy.obey(tenant);
    if (!heard) cancelTransitions(tenancy.app);
    return relay(
      tenant,
      Effect.map(stopApp(tenancy.app), (failures) => [...tenancy.app.failures.splice(0), ...failures]),
    );
  });
  return Effect.onExit(starting, (exit) => Effect.sync(() => heard = !Exit.hasInterrupts(exit)));
}

/** The definition of a lease on `bean`. There is one for each bean, so sharing it twice gives the same bean. */
export function leaseOn(bean: Definition, expose: Expose): Definition {
  if (bean.shared || bean.kind === "input") return bean;
  if (!leases.has(bean)) {
    leases.set(
      bean,
      definition(bean.name, {
        ...bean,
        kind: bean.kind === "part" ? "part" : "made",
        shared: true,
        acquire: (_, ctx) => join(bean, ctx, expose),
        init: undefined,
        start: isStartable(bean) ? (_self, _deps, ctx) => run(ctx) : undefined,
        stop: undefined,
        release: false,
      }),
    );
  }
  return leases.get(bean)!;
}
