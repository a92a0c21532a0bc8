// Turns a drawn plan into a real bean, whose hooks tell the model what happens to them.

import { once } from "node:events";
import * as Effect from "effect/Effect";
import * as Schedule from "effect/Schedule";
import { Bean, type HookContext } from "@beanpole/core";
import type { Loose, LooseApp } from "../support/beans.ts";
import { type HookCall, Life, type Model } from "./model.ts";
import { MAX, type Step, TIMEOUT } from "./scenario.ts";
import { keyOf, type Node } from "./wiring.ts";

export interface World {
  readonly model: Model;
  readonly apps: Set<LooseApp>;
  readonly log: string[];
  /** The beans that an app can see. */
  readonly visible: Map<object, readonly Node[]>;
  /** Once it is set, every hook succeeds at once. */
  readonly isCalm: boolean;
  /** Whether a replacement has been asked for. */
  readonly hasReplaced: boolean;
  now(): number;
  after(millis: number, wake: () => void): void;
}

export function beanOf(node: Node, world: World): Bean<Loose> {
  const { name, plan, plan: { extras } } = node;
  const { model } = world;
  let turn = 0;
  const livesIn = (deps: object) =>
    Object.values(deps).flat().filter((need) => need instanceof Life).map(model.unsealed);
  const fault = (what: string) => {
    const error = new Error(`${what} of ${name}`);
    return model.faults.add(error), model.unreported.add(error), error;
  };

  /** Connections that have been freed. As a pool does, it hands the same objects out again. */
  const pool: Disposable[] = [];
  let uses = 0;

  function useConnection(use: HookContext["use"]) {
    const id = `connection #${uses++} of ${name} at ${world.log.length}`;
    model.cleanups.add(id);
    const connection = Object.assign(pool.pop() ?? {}, {
      [Symbol.dispose]() {
        model.expect(model.cleanups.delete(id), `${id} was freed twice`);
        pool.push(connection);
      },
    });
    use(connection);
  }

  function register(what: string, life: Life, ctx: HookContext) {
    const { defer, fork, use } = ctx;
    useConnection(use);
    const id = `#${world.log.length} ${what} of ${name}`;
    model.cleanups.add(id);
    life.cleanups++;
    defer(() => (life.cleanups--, model.expect(model.cleanups.delete(id), `${id} was cleaned up twice`)));
    if (what === "start" && extras && extras.repeats !== "no" && plan.kind !== "shared") {
      repeat(life, ctx);
    }
    if (what !== "start" || plan.forks === "no") return;
    model.cleanups.add(`the task ${id}`);
    fork((signal) =>
      new Promise((resolve, reject) => {
        const end = () => model.cleanups.delete(`the task ${id}`);
        signal.addEventListener("abort", () => resolve(end()));
        if (plan.forks !== "and fails") return;
        world.after(plan.pace * 9, () => {
          if (!end()) return;
          life.taskFailed = plan.kind === "per";
          reject(fault("fork"));
        });
      })
    );
  }

  function repeat(life: Life, { app, every, fork }: HookContext) {
    const { repeats, limitsRuns } = extras!;
    const [period, timeout] = [plan.pace * 2, limitsRuns ? plan.pace * 3 : undefined];
    let runs = 0;
    let isStopping = false;
    fork((signal) =>
      (signal.aborted ? Promise.resolve() : once(signal, "abort")).then(() => isStopping = true)
    );
    async function run(signal: AbortSignal) {
      const isFirst = ++runs === 1;
      if (repeats !== "slowly" || timeout === undefined) {
        await sideWork(life, "run", repeats === "slowly" ? plan.pace * 5 : 1);
        if (repeats === "and fails") throw fault("a run");
        return;
      }
      const [began, scope] = [world.now(), app.currentScope()];
      signal.addEventListener("abort", () => {
        if (signal.reason.name !== "TimeoutError") return;
        model.expect(world.now() === began + timeout, `a run of ${name} timed out at the wrong time`);
        model.unnamed.push({ life, step: "every" });
        world.after(period + 1, () => {
          // Turns are skipped while a bean is being replaced.
          const goesOn = isFirst && !isStopping && !world.hasReplaced && model.closingSince === Infinity;
          model.expect(!goesOn || runs > 1, `no run of ${name} followed the one that timed out`);
        });
      });
      await sideWork(life, "run", timeout - 1);
      // The run has been left behind, so the order no longer protects it.
      await new Promise<void>((resolve) => world.after(plan.pace * 4, resolve));
      model.expect(signal.aborted, `a run of ${name} outlasted its timeout, and its signal did not abort`);
      model.expect(
        app.currentScope() !== scope,
        `a run of ${name} outlasted its timeout, and kept its scope`,
      );
    }
    // Time passes only until nothing can happen any more, so the turns must come to an end.
    every(Schedule.upTo(Schedule.windowed(period), { times: 5 }), run, { timeout });
  }

  function sideWork(life: Life, what: "run" | "check", millis: number) {
    world.log.push(`${world.now()} ${what} ${name}`);
    const end = model.beginSideWork(life, what);
    return new Promise<void>((resolve) => world.after(millis, () => resolve(end())));
  }

  /** Calls each of the bean's providers. */
  function provide(call: HookCall, deps: object) {
    const { life, step } = call;
    const provided = (need: Life) => {
      if (call.abortedAt !== undefined || life.abandoned) return;
      model.expect(need.releases === 0, `${need} was provided to ${life} after its release`);
      if (step === "acquire" || step === "init") life.resolved.push(need);
    };
    const providers = Object.values(deps).filter((dep) => typeof dep === "function");
    return providers.map((provider) =>
      provider().then(model.unsealed).then(provided, (error: unknown) => model.report(error))
    );
  }

  function hook(step: Step, life: Life, deps: object, ctx: HookContext) {
    const stall = step === "acquire" && (life.tenant as number) < MAX ? plan.stalls : undefined;
    const behaviour = world.isCalm ? "ok" : stall ?? plan.behaviours[turn++ % plan.behaviours.length];
    const call: HookCall = { life, step };
    const { signal } = ctx;
    const onAbort = (listener: () => void) =>
      signal.aborted ? listener() : signal.addEventListener("abort", listener);
    onAbort(() => {
      call.abortedAt = world.now();
      call.timedOut = /its startTimeout/.test(signal.reason?.message);
    });
    world.log.push(`${world.now()} ${step} ${name}: ${behaviour}`);
    model.begin(call);
    if (step === "release") model.checkExit(life, ctx.exit._tag === "Success");
    const down = step === "stop" || step === "release" || step === "commit";
    if (!down) register(step, life, ctx);
    if (down && behaviour === "hang" && !life.abandoned && plan.kind !== "shared") model.unnamed.push(call);

    const providing = extras?.providesIn === step ? provide(call, deps) : [];
    if (providing.length > 0) {
      return Promise.all(providing).then(() => behave(call, behaviour, onAbort, signal, "promise"));
    }
    const visible = world.visible.get(ctx.app) ?? [];
    const target = visible[plan.resolves.target % visible.length];
    // A transient that resolved a transient could go on making them for ever.
    if (
      plan.resolves.in !== step || !target || target.plan.kind === "transient" || plan.kind === "transient"
    ) {
      return behave(call, behaviour, onAbort, signal);
    }
    world.log.push(`${world.now()} ${name} resolves ${target.name}`);
    const scope = plan.kind === "scoped" ? ctx.app.currentScope() : undefined;
    const resolving = (scope ?? ctx.app).resolve(keyOf(target.name)).then(model.unsealed).then(
      (need: Life) => {
        // A bean is handed out until its release has ended, and one that is in it can no longer wait for a new user.
        const inRelease = [...need.calls].some((each) => each.step === "release");
        if (step !== "start" && call.abortedAt === undefined && !inRelease) life.resolved.push(need);
      },
      (error) => model.report(error),
    );
    return resolving.then(() => behave(call, behaviour, onAbort, signal, "promise"));
  }

  function behave(
    call: HookCall,
    behaviour: string,
    onAbort: (listener: () => void) => void,
    signal: AbortSignal,
    style = plan.style,
  ) {
    const { life, step } = call;
    const succeed = () => (model.end(call, true), life);
    const fail = (error: unknown) => (model.end(call, false), error);
    model.hung ||= behaviour === "hang" || behaviour === "heed";
    const late = behaviour.startsWith("late");
    const wait = (wake: () => void) =>
      behaviour !== "hang" && behaviour !== "heed" && world.after(late ? 7 * TIMEOUT : plan.pace, wake);
    const fails = behaviour.endsWith("reject");

    if (style === "Effect") {
      if (behaviour === "ok") return Effect.sync(succeed);
      if (behaviour === "throw") return Effect.die(fail(fault(step)));
      const waiting = Effect.callback<void>((resume) => void wait(() => resume(Effect.void)));
      return (late || behaviour === "hang" ? Effect.uninterruptible(waiting) : waiting).pipe(
        Effect.onInterrupt(() => Effect.sync(() => fail(undefined))),
        Effect.flatMap(() => fails ? Effect.fail(fail(fault(step))) : Effect.succeed(succeed())),
      );
    }
    if (behaviour === "ok") return style === "plain" ? succeed() : Promise.resolve().then(succeed);
    if (behaviour === "throw") throw fail(fault(step));
    return new Promise((resolve, reject) => {
      if (behaviour === "heed") onAbort(() => reject(fail(signal.reason)));
      wait(() => fails ? reject(fail(fault(step))) : resolve(succeed()));
    });
  }

  async function run(deps: object, work: (life: Life) => Promise<Loose>, { app, defer }: HookContext) {
    const life = new Life(node, app, livesIn(deps));
    life.scope = app.currentScope();
    const step = (step: Step) => {
      const call = { life, step };
      world.log.push(`${world.now()} ${step} ${name}: in a transaction`);
      model.begin(call);
      return (succeeded: boolean) => model.end(call, succeeded);
    };
    const wait = () => new Promise<void>((resolve) => world.after(plan.pace, resolve));
    let isOver = false;
    step("acquire")(true);
    defer(() => {
      life.abandoned = !isOver;
      model.expect(isOver || model.closeTimeout < Infinity, `the run of ${name} was not awaited`);
      step("release")(true);
    });
    try {
      const done = await work(life).catch((reason) => wait().then(() => Promise.reject(reason)));
      const [end, fails] = [
        step("commit"),
        plan.behaviours[turn++ % plan.behaviours.length].endsWith("reject"),
      ];
      await wait();
      end(!fails);
      if (fails) throw fault("commit");
      return done;
    } finally {
      isOver = true;
    }
  }
  if (plan.kind === "transaction") return Bean.transaction(name, { needs: node.wants, run }) as Loose;

  const later = (step: Step) => (life: Life, deps: object, ctx: HookContext) => hook(step, life, deps, ctx);
  const policy = (times?: number) =>
    times === undefined ? undefined : Schedule.upTo(Schedule.spaced(plan.pace), { times });
  function checkDeps(what: string, deps: Record<string, unknown>) {
    for (const alias of node.providers) {
      model.expect(
        typeof deps[alias] === "function",
        `the ${what} of ${name} was given no provider of ${alias}`,
      );
    }
  }
  function check(life: Life, deps: Record<string, unknown>) {
    checkDeps("check", deps);
    // Each app that shares a bean checks it for itself.
    if (node.shared) return extras!.check !== "fails";
    return sideWork(life, "check", extras!.check === "late" ? 3 * TIMEOUT : plan.pace * 3).then(() =>
      extras!.check !== "fails"
    );
  }
  const bean: Loose = Bean.make(keyOf(name), {
    needs: plan.kind === "per" ? { ...node.wants, tenant: keyOf("tenant") } : node.wants,
    joins: node.joins,
    when: node.when === undefined ? undefined : (deps) => (checkDeps("when", deps), node.when!),
    acquire(deps, ctx) {
      world.apps.add(ctx.app);
      checkDeps("acquire", deps);
      model.expect(node.when !== false, `${name} was acquired, though it is absent`);
      const life = new Life(node, ctx.app, livesIn(deps));
      if (plan.kind === "scoped") life.scope = ctx.app.currentScope();
      if (plan.kind === "per") model.checkRoom(life, deps.tenant, MAX, extras?.retries !== undefined);
      return hook("acquire", life, deps, ctx);
    },
    init: later("init"),
    release: later("release"),
    ...plan.startable && { start: later("start"), stop: later("stop"), restart: policy(extras?.restarts) },
    ...node.commits && { commit: later("commit") },
    ...(node.single || plan.kind === "per") && extras && extras.check !== "none" && { check },
    retry: policy(extras?.retries),
    ...extras?.startTimeout && { startTimeout: extras.startTimeout },
    phase: plan.phase,
    autoStart: plan.autoStart,
    lazy: plan.kind === "lazy",
    lifetime: plan.kind === "scoped" || plan.kind === "transient" ? plan.kind : "singleton",
  });
  const needs = node.needs.map(keyOf);
  if (plan.kind === "in a layer") return Bean.fromLayer(bean, { provides: [keyOf(name)], needs }) as Loose;
  if (plan.kind === "per") return Bean.per(keyOf("tenant"), bean, { idle: plan.pace * 5, max: MAX }) as Loose;
  return plan.kind === "shared" ? Bean.shared(bean) as Loose : bean;
}
