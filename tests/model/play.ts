// Plays one scenario against the real library, on a manual clock.

import { types } from "node:util";
import * as Exit from "effect/Exit";
import { App, type AppScope, Bean, ClosedError, CloseError, StartError, WiringError } from "@beanpole/core";
import type { Loose, LooseApp } from "../support/beans.ts";
import { ManualClock, turn } from "../support/clock.ts";
import { beanOf, type World } from "./beans.ts";
import { Life, Model } from "./model.ts";
import { type Action, CHECK_TIMEOUT, MAX, type Scenario, TIMEOUT } from "./scenario.ts";
import { keyOf, type Node, nodeOf } from "./wiring.ts";

/** An overdue cleanup takes a turn of the event loop and no time, so only this many idle turns mean a deadlock. */
const PATIENCE = 300;

interface Member {
  readonly app: LooseApp;
  readonly own: readonly Node[];
  readonly visible: readonly Node[];
  /** For a child: how many stops had ended when it was asked for. */
  readonly stops?: number;
}

class Play implements World {
  readonly clock = new ManualClock();
  readonly model: Model;
  readonly apps = new Set<LooseApp>();
  readonly visible = new Map<object, readonly Node[]>();
  readonly log: string[] = [];
  readonly #ownTimers = new Set<unknown>();
  readonly #pending = new Set<{ name: string }>();
  readonly #members: Member[] = [];
  readonly #scopes: AppScope<Loose>[] = [];
  readonly #abort = new AbortController();
  /** The children whose "closing" listener, added as soon as `app.child` resolved, has not been called. */
  readonly #unheard = new Set<LooseApp>();
  #stopsEnded = 0;
  #names = 0;
  #tenants = 0;
  #nextTenant = (): unknown => this.#tenants++ % (MAX + 1);
  isCalm = false;
  hasReplaced = false;

  constructor(readonly scenario: Scenario) {
    this.model = new Model(this.now, scenario.closeTimeout);
  }

  now = () => this.clock.now;

  after(millis: number, wake: () => void) {
    this.#ownTimers.add(this.clock.after(millis, wake));
  }

  #track(name: string, work: () => Promise<unknown>) {
    const call = { name };
    this.#pending.add(call);
    this.log.push(`${this.now()} > ${name}`);
    return Promise.try(work).catch((error) => {
      this.log.push(`${this.now()} < ${name}: ${error.message.split("\n").join(" | ")}`);
      const known = [StartError, CloseError, ClosedError, WiringError].some((kind) => error instanceof kind);
      this.model.expect(known || this.model.faults.has(error), `${name} rejected with ${error.stack}`);
      this.model.report(error);
    }).finally(() => this.#pending.delete(call));
  }

  /** Lets time pass until `done`, or until nothing can happen any more. */
  async #until(done: () => boolean, patience = PATIENCE, limit = Infinity) {
    for (let idle = 0; idle < patience; idle = this.clock.fire(limit) ? 0 : idle + 1) {
      await turn();
      if ([...this.apps].some(({ state }) => state.startsWith("clos"))) {
        this.model.closingSince = Math.min(this.model.closingSince, this.now());
      }
      if (done()) return;
      if (this.now() > 10_000 * TIMEOUT) throw new Error(["timers go on for ever", ...this.log].join("\n"));
    }
  }

  #nodes(plans: Scenario["beans"], outer: readonly Node[]) {
    const all = [...outer];
    for (const plan of plans) all.push(nodeOf(`b${this.#names++}`, plan, all));
    return { own: all.slice(outer.length), visible: all };
  }

  #processor() {
    const hook = (name: "beforeInit" | "beforeRelease") => (life: Loose) =>
      this.model.checkProcessed(
        life,
        name,
        () => [...this.apps].some((app) => app.report().warnings.some(({ bean }) => bean === String(life))),
      );
    return {
      matches: (value: unknown) => value instanceof Life && types.isProxy(value) === false,
      beforeInit: hook("beforeInit"),
      beforeRelease: hook("beforeRelease"),
    };
  }

  #boot() {
    const { model, scenario: { beans, concurrency, startTimeout, closeTimeout } } = this;
    const nodes = this.#nodes(beans, []);
    // The model's phases leave out what hooks resolve, absent and restarted beans, and the two kinds that run with
    // whoever uses them.
    const replaces = this.scenario.actions.some(({ what, beans }) =>
      what === "replace" && beans[0].startable
    );
    const all = [...beans, ...this.scenario.actions.map(({ beans }) => beans[0])];
    const byPhase = !this.scenario.hooksResolve && !nodes.own.some(({ when }) => when === false) &&
      !all.some(({ forks, extras }) => forks === "and fails" && extras?.restarts) &&
      !beans.some(({ kind, startable }) =>
        (startable || replaces) && (kind === "transient" || kind === "shared")
      );
    const tenant = Bean.make(keyOf("tenant"), { lifetime: "scoped", acquire: () => this.#nextTenant() });
    const probe = Bean.make(keyOf("probe"), {
      acquire: (_, { app }) => {
        this.apps.add(app);
        this.#members.push({ app, ...nodes });
        if (this.scenario.hooksResolve) this.visible.set(app, nodes.visible);
        if (!byPhase) return;
        model.booting = { app, beans: nodes.own };
        app.on("started", () => model.booting = undefined);
        app.on("closing", () => {
          const isTenant = (life: Life) => life.app === app && life.tenant !== undefined;
          model.tenantsAtClose = new Set(model.lives.filter((life) => isTenant(life) && life.started));
          model.stopping = model.lives.filter((life) =>
            life.app === app && life.definition.eager && life.started && !life.abandoned
          );
        });
      },
    });
    return this.#track(
      "boot",
      () =>
        App.start([probe, tenant, ...nodes.own.map((node) => beanOf(node, this)).reverse()], {
          concurrency,
          startTimeout,
          closeTimeout,
          stopTimeout: TIMEOUT,
          releaseTimeout: TIMEOUT,
          checkTimeout: CHECK_TIMEOUT,
          processors: this.scenario.processes ? [this.#processor()] : [],
          signal: this.#abort.signal,
          context: this.clock.context,
          onEvent: (event) => event.type === "error" && model.report(event),
        }),
    );
  }

  async #useInScope(app: LooseApp, { name, plan }: Node, { work, ending, abortsAfter }: Action) {
    const { model } = this;
    const wait = () => new Promise<undefined>((resolve) => this.after(work, () => resolve(undefined)));
    const failure = new Error("the work failed");
    model.faults.add(failure);
    const seen: { scope?: object; life?: Life; rollbackOnly?: true; problems: string[] } = { problems: [] };
    const doWork = async (scope: AppScope<Loose>) => {
      seen.scope = scope;
      const resolving = scope.resolve(keyOf(name));
      if (ending === "leaves") {
        resolving.catch((error) => model.report(error));
        throw await wait().then(() => failure);
      }
      const life = seen.life = model.unsealed(await resolving);
      const isStopped = plan.kind === "per" && life.definition.startable && !life.started;
      if (isStopped) seen.problems.push(`${name} was given to a scope, and is not running`);
      if (ending === "rollback only") seen.rollbackOnly = (scope.setRollbackOnly(), true);
      await wait();
      if (life.releases > 0) seen.problems.push(`${name} was released under work that then succeeded`);
      if (ending === "throws") throw failure;
      if (ending === "closes badly") await scope.close(Exit.fail(failure));
    };
    const controller = new AbortController();
    const reason = new Error("the scope's signal aborted");
    model.faults.add(reason);
    const atAbort = { working: false, committing: false };
    let working = false;
    if (abortsAfter !== undefined) {
      this.after(abortsAfter, () => {
        Object.assign(atAbort, { working, committing: model.hasBegunCommit(seen.scope) });
        controller.abort(reason);
      });
    }
    const running = app.withScope((scope) => {
      working = true;
      const done = doWork(scope);
      done.catch((error) => atAbort.working && model.report(error));
      // Work that has been aborted never ends, so `withScope` must not wait for it.
      return done.finally(() => atAbort.working ? new Promise(() => {}) : working = false);
    }, abortsAfter === undefined ? undefined : { signal: controller.signal });
    const error = await running.then(() => undefined, (error: Error) => error);
    if (atAbort.committing) model.expect(error !== reason, "a signal overruled a commit that had begun");
    if (atAbort.working) {
      model.expect(error === reason, `an aborted scope gave ${error}, and not its signal's reason`);
      model.expect(!model.hasBegunCommit(seen.scope), "a scope committed after its signal had aborted");
      for (const life of model.lives.filter(({ scope, acquired }) => scope === seen.scope && acquired)) {
        model.expect(life.releases > 0 || life.abandoned, `${life} outlived its aborted scope`);
      }
    }
    const told = error === undefined;
    // Nobody can know whether a commit that timed out has succeeded.
    const isUnknown = error?.message.includes("failed in commit: TimeoutError");
    for (const problem of told ? seen.problems : []) model.expect(false, problem);
    if (seen.scope && !isUnknown) model.checkLedger(seen.scope, seen.life, told, seen.rollbackOnly === true);
    await running;
  }

  /** Once no scope is open, a tenant that is new must get a place, whatever has happened to the others. */
  async #serveNewTenant() {
    const { app, own } = this.#members[0];
    const isReady = (name: string) => own.find((need) => need.name === name)!.eager;
    const node = own.find(({ plan, needs, when }) =>
      plan.kind === "per" && when !== false && needs.every(isReady)
    );
    if (node === undefined) return;
    for (const scope of this.#scopes) this.#track("close a scope", () => scope.close());
    await this.#until(() => this.#pending.size === 0, 3);
    if (this.#pending.size > 0 || app.state !== "running") return;
    this.isCalm = true;
    this.#nextTenant = () => "new";
    let outcome: string | undefined;
    this.#track(
      "a new tenant",
      () =>
        app.withScope((scope) => scope.resolve(keyOf(node.name))).then(() => outcome = "served", (error) => {
          outcome = error.message;
          throw error;
        }),
    );
    await this.#until(() => outcome !== undefined);
    const isLockedOut = outcome === undefined ? !this.scenario.hooksResolve : outcome.includes(`"max"`);
    this.model.expect(!isLockedOut, `no scope was open, and a new tenant was locked out: ${outcome}`);
  }

  #stop(app: LooseApp, name?: string) {
    return app.stop(name === undefined ? undefined : keyOf(name)).finally(() => this.#stopsEnded++);
  }

  /** Call this when a start has resolved. After a restart or a replacement, held beans start in the background. */
  #checkChildrenStarted() {
    const { beans, actions } = this.scenario;
    const all = [...beans, ...actions.flatMap(({ beans }) => beans)];
    if (all.some(({ forks }) => forks === "and fails") || actions.some(({ what }) => what === "replace")) {
      return;
    }
    if (this.#pending.size > 1 || [...this.apps].some(({ state }) => state === "closing")) return;
    for (const { app, stops } of this.#members) {
      if (stops === this.#stopsEnded && app.state === "running") this.model.checkNothingWaits(app);
    }
  }

  #act(action: Action) {
    const { what, app: index, target, beans } = action;
    const { app, own, visible } = this.#members[index % this.#members.length];
    const [mine, any] = [own[target % own.length], visible[target % visible.length]];
    const per = visible.findLast(({ plan }) => plan.kind === "per");
    const acts: Record<Action["what"], () => Loose> = {
      start: () => app.start().then(() => this.#checkChildrenStarted()),
      stop: () => this.#stop(app),
      "start one": () => app.start(keyOf(mine.name)).then(() => this.#checkChildrenStarted()),
      "stop one": () => this.#stop(app, mine.name),
      resolve: () => app.resolve(keyOf(any.name)),
      withScope: () => this.#useInScope(app, any, action),
      "withScope, for each tenant": async () => {
        for (let tenant = 0; tenant <= MAX; tenant++) {
          await this.#useInScope(app, per ?? any, action).catch((error) => this.model.report(error));
        }
      },
      "withScope, for a tenant": () => this.#useInScope(app, per ?? any, action),
      evict: () => {
        const tenant = target % (MAX + 1);
        for (const life of this.model.lives) {
          life.evicted ||= `${life}` === per?.name && life.tenant === tenant;
        }
        if (per) app.evict(keyOf(per.name), tenant);
      },
      scope: () => this.#scopes[this.#scopes.push(app.scope()) - 1].resolve(keyOf(any.name)),
      "close scope": () => this.#scopes[target % this.#scopes.length]?.close(),
      child: async () => {
        const nodes = this.#nodes(beans, visible);
        // A child whose boot fails has no handle, and its beans may all be shared, so this is how it is seen.
        const probe = Bean.make(keyOf("probe"), {
          acquire: (_, { app }) => {
            this.apps.add(app);
            if (this.scenario.hooksResolve) this.visible.set(app, nodes.visible);
          },
        });
        const stops = this.#stopsEnded;
        const child = await app.child([probe, ...nodes.own.map((node) => beanOf(node, this))]);
        this.#unheard.add(child);
        child.on("closing", () => this.#unheard.delete(child));
        this.#members.push({ app: child, ...nodes, stops });
      },
      "child, between a stop and a start": async () => {
        await acts[target % 2 ? "stop" : "stop one"]();
        await acts.child();
        await acts[target % 3 ? "start one" : "start"]();
      },
      replace: () => {
        this.hasReplaced = true;
        const { kind, needs, extras } = mine.plan;
        const plan = {
          ...beans[0],
          kind,
          needs,
          extras: extras && { ...beans[0].extras!, ways: extras.ways, when: extras.when },
        };
        return app.replace(beanOf(nodeOf(mine.name, plan, visible.slice(0, visible.indexOf(mine))), this));
      },
      health: () => app.health(),
      close: () => app.close(),
      shutdown: () => app.shutdown(),
      abort: () => this.#abort.abort(),
    };
    this.#track(
      `${what} (app ${index % this.#members.length}, own ${mine.name}, any ${any.name})`,
      acts[what],
    );
  }

  async run() {
    const { model, clock, scenario } = this;
    let booted = false;
    this.#boot().then(() => booted = true);
    if (scenario.waitForBoot) {
      await this.#until(() => booted || model.hung);
      model.expect(booted || model.hung, "the boot is waiting for itself");
      await this.#until(() => booted, 2);
    }
    for (const action of scenario.actions) {
      for (let tick = 0; tick > action.gap; tick--) await undefined;
      if (action.gap > 0) {
        const then = clock.now + action.gap;
        await this.#until(() => false, 1, then);
        clock.now = then;
      }
      this.#act(action);
    }

    if (scenario.endsCalmly) await this.#serveNewTenant();

    let closed = false;
    this.#track("last close", () => this.#members[0].app.close()).then(() => {
      closed = true;
      model.expect(
        [...clock.timers].every((timer) => this.#ownTimers.has(timer)),
        "a timer outlived the close",
      );
      for (const life of model.lives) {
        model.expect(!life.acquired || life.releases > 0 || life.abandoned, `${life} outlived the close`);
      }
      // Whoever has the handle of a child that closed by itself hears of its failures there.
      for (const { app } of this.#members) {
        this.#track("close again", () => app.close());
        model.expect(app.state === "closed", "a second close began another teardown");
      }
    });
    await this.#until(() => closed && this.#pending.size === 0 && clock.timers.size === 0);
    await turn();
    for (const { name } of this.#pending) model.expect(false, `${name} never settled`);
    for (const app of this.apps) model.expect(app.state === "closed", `an app is still ${app.state}`);
    model.expect(this.#unheard.size === 0, "app.child resolved with a child that had closed");
    model.finish();
  }
}

/** Throws if any rule was broken, with the whole story. */
export async function play(scenario: Scenario) {
  const game = new Play(scenario);
  await game.run();
  if (game.model.violations.length > 0) {
    throw new Error([...game.model.violations, "", ...game.log].join("\n"));
  }
}
