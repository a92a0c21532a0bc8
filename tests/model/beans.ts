// Turns a drawn plan into a real bean, whose hooks tell the model what happens to them.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import { Bean, type HookContext } from "@beanpole/core";
import type { Loose, LooseApp } from "../support/beans.ts";
import { type Definition, type HookCall, Life, type Model } from "./model.ts";
import { type BeanPlan, type Step, TIMEOUT } from "./scenario.ts";

export interface World {
  readonly model: Model;
  readonly apps: Set<LooseApp>;
  readonly log: string[];
  /** The beans that an app can see. */
  readonly visible: Map<object, readonly Node[]>;
  now(): number;
  after(millis: number, wake: () => void): void;
}

export interface Node extends Definition {
  readonly plan: BeanPlan;
  readonly scoped: boolean;
}

/** Keeps, of the needs that were drawn, those that the wiring rules allow. */
export function nodeOf(name: string, plan: BeanPlan, earlier: readonly Node[]): Node {
  const { kind } = plan;
  const needs = earlier.filter((need, index) =>
    plan.needs >> index % 8 & 1 &&
    (kind === "shared"
      ? need.plan.kind === "shared"
      : !need.scoped || kind === "scoped" || kind === "transient")
  );
  return {
    name,
    plan,
    phase: plan.phase,
    needs: needs.map(({ name }) => name),
    scoped: kind === "scoped" || needs.some(({ scoped }) => scoped),
    eager: kind === "eager" || kind === "in a layer" || (kind === "lazy" && plan.startable),
    autoStarts: plan.startable && plan.autoStart,
  };
}

export const keyOf = (name: string) => Context.Service<Loose, Loose>(name);

export function beanOf(node: Node, world: World): Bean<Loose> {
  const { name, plan } = node;
  const { model } = world;
  let turn = 0;
  const fault = (what: string) => {
    const error = new Error(`${what} of ${name}`);
    return model.unreported.add(error), error;
  };

  function register(what: string, { defer, fork }: HookContext) {
    const id = `#${world.log.length} ${what} of ${name}`;
    model.cleanups.add(id);
    defer(() => model.expect(model.cleanups.delete(id), `${id} was cleaned up twice`));
    if (what !== "start" || plan.forks === "no") return;
    model.cleanups.add(`the task ${id}`);
    fork((signal) =>
      new Promise((resolve, reject) => {
        const end = () => model.cleanups.delete(`the task ${id}`);
        signal.addEventListener("abort", () => resolve(end()));
        if (plan.forks === "and fails") world.after(plan.pace * 9, () => end() && reject(fault("fork")));
      })
    );
  }

  function hook(step: Step, life: Life, ctx: HookContext) {
    const behaviour = plan.behaviours[turn++ % plan.behaviours.length];
    const call: HookCall = { life, step };
    const { signal } = ctx;
    const onAbort = (listener: () => void) =>
      signal.aborted ? listener() : signal.addEventListener("abort", listener);
    onAbort(() => call.abortedAt = world.now());
    world.log.push(`${world.now()} ${step} ${name}: ${behaviour}`);
    model.begin(call);
    const down = step === "stop" || step === "release";
    if (!down) register(step, ctx);
    if (down && behaviour === "hang" && !life.abandoned && plan.kind !== "shared") model.unnamed.push(call);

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
    const resolving = (scope ?? ctx.app).resolve(keyOf(target.name)).then((need: Life) => {
      if (step !== "start" && call.abortedAt === undefined) life.resolved.push(need);
    }, (error) => model.report(error));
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

  const later = (step: Step) => (life: Life, _: unknown, ctx: HookContext) => hook(step, life, ctx);
  const needs = node.needs.map(keyOf);
  const bean: Loose = Bean.make(keyOf(name), {
    needs: Object.fromEntries(needs.map((key) => [key.key, key])),
    acquire(deps, ctx) {
      world.apps.add(ctx.app);
      return hook("acquire", new Life(node, ctx.app, Object.values(deps)), ctx);
    },
    init: later("init"),
    release: later("release"),
    ...plan.startable && { start: later("start"), stop: later("stop") },
    phase: plan.phase,
    autoStart: plan.autoStart,
    lazy: plan.kind === "lazy",
    lifetime: plan.kind === "scoped" || plan.kind === "transient" ? plan.kind : "singleton",
  });
  if (plan.kind === "in a layer") return Bean.fromLayer(bean, { provides: [keyOf(name)], needs }) as Loose;
  return plan.kind === "shared" ? Bean.shared(bean) as Loose : bean;
}
