/**
 * Finds leaks in your own beans, by failing each of their steps in turn under Deno's sanitizers. For Deno only.
 *
 * @module
 */

import * as Context from "effect/Context";
import { inspect, startBeans } from "../app/internal.ts";
import { aBean, type BeanHook, type Definition, definitionsOf, isStartable } from "../bean/definition.ts";
import { OPTION_RULES } from "../bean/settings.ts";
import { onceEach, quote } from "../errors/describe.ts";
import { CloseError, StartError } from "../errors/errors.ts";
import { aFunction, checkFields, listOf } from "../errors/validate.ts";
import type { App, AppOptions } from "../types/app.ts";
import type { Bean, BeanList, NoneMissing, Provided, Unmet } from "../types/bean.ts";

/** The options of `testLifecycle`: those of the app, and three more. */
export interface LifecycleOptions<Keys> extends AppOptions {
  /** `Bean.value`s for the app's inputs. The tests of a bean that needs an input without one are ignored. */
  readonly values?: readonly Bean<never>[];
  /** Uses the app whenever it is running, so that what real use opens is looked for too. */
  readonly exercise?: (app: App<Keys>) => unknown;
  /** Runs after each test's app has closed. Throw to fail the test, for leaks that the sanitizers cannot see. */
  readonly check?: () => unknown;
}

/**
 * Registers a `Deno.test`, with both sanitizers on, for a clean run, for a stop and restart, and for a failure
 * injected at each step of each bean. A test fails if anything leaks, or if anything else fails too.
 *
 * @example
 * ```ts
 * import * as Context from "effect/Context";
 * import { Bean } from "@beanpole/core";
 * import { testLifecycle } from "@beanpole/core/testing";
 *
 * class Socket extends Context.Service<Socket, Deno.TcpListener>()("Socket") {}
 *
 * testLifecycle("my service", [Bean.make(Socket, { acquire: () => Deno.listen({ hostname: "127.0.0.1", port: 0 }) })]);
 * ```
 */
export function testLifecycle<const List extends BeanList>(
  name: string,
  beans: List & NoneMissing<Unmet<List>>,
  options: LifecycleOptions<NoInfer<Provided<List>>> = {},
): void {
  const action = `test the lifecycle of ${quote(name)}`;
  checkFields(action, options, {
    ...OPTION_RULES,
    values: listOf(aBean),
    exercise: aFunction,
    check: aFunction,
  });
  const { values = [], exercise, check, ...appOptions } = options;
  const graph = inspect(action, beans, appOptions);
  const supplied = new Set(values.map((value) => definitionsOf(value)![0].name));
  const starved = graph.reaching((bean) => bean.kind === "input" && !supplied.has(bean.name));
  const monitor = { warning: onceEach((line) => console.warn("%s", `beanpole ${line}`)) };

  const use = async (app: App<unknown>): Promise<void> => {
    await app.start();
    await app.withScope(async (scope) => {
      for (const bean of graph.beans) {
        if (!starved.has(bean)) await scope.resolve(Context.Service(bean.name));
      }
    }, values);
    await exercise?.(app);
  };

  const register = (title: string, { restart = false, ignore = false, fault }: Case): void =>
    Deno.test({
      name: `${name}: ${title}`,
      ignore,
      sanitizeOps: true,
      sanitizeResources: true,
      async fn() {
        const sockets = openSockets();
        const injected = new Error("injected by testLifecycle");
        const rewrite = (bean: Definition): Definition =>
          bean.name === fault?.bean.name ? failing(bean, fault.step, injected) : bean;
        const errors: unknown[] = [];
        const note = (error: unknown): void => {
          errors.push(error);
        };
        const app = await startBeans(beans, appOptions, { monitor, rewrite }).catch(note);
        if (app) {
          await use(app).then(() => restart ? app.stop().then(() => use(app)) : undefined).catch(note);
          await app.close().catch(note);
        }
        await settle(sockets);
        await Promise.resolve().then(check).catch(note);

        const others = errors.filter((error) => causesOf(error).some((cause) => cause !== injected));
        if (others.length > 0) {
          throw others.length === 1 ? others[0] : new AggregateError(others, "Several things failed");
        }
        if (fault && errors.length === 0) {
          throw new Error(`Cannot fail ${quote(fault.bean.name)} in ${fault.step}: the run never got there`);
        }
      },
    });

  register("a clean run", {});
  register("stop and restart", { restart: true });
  for (const bean of graph.beans) {
    if (bean.kind === "value" || bean.kind === "input") continue;
    const ignore = starved.has(bean);
    const neverStarts = !isStartable(bean) || (!bean.autoStart && bean.lifetime !== "singleton");
    for (const step of STEPS) {
      if (neverStarts && (step === "start" || step === "stop")) continue;
      register(`${bean.name} fails in ${step}${ignore ? ` (needs an input in "values")` : ""}`, {
        ignore,
        fault: { bean, step },
      });
    }
  }
}

const SETTLE_TICK = 10;
const SETTLE_TICKS = 50;

const openSockets = (): number =>
  process.getActiveResourcesInfo().filter((kind) => kind !== "Timeout").length;

/** Many clients close their socket a moment after they say so. What is still open after that is a leak. */
async function settle(sockets: number): Promise<void> {
  let ticks = 0;
  do await new Promise((resolve) => setTimeout(resolve, SETTLE_TICK)); while (
    openSockets() > sockets && ++ticks < SETTLE_TICKS
  );
}

const STEPS = ["acquire", "init", "start", "stop", "release"] as const;

interface Case {
  readonly restart?: boolean;
  readonly ignore?: boolean;
  readonly fault?: { readonly bean: Definition; readonly step: typeof STEPS[number] };
}

/** On the way up a step fails instead of running. On the way down it fails afterwards, or it would itself leak. */
function failing(bean: Definition, step: typeof STEPS[number], error: Error): Definition {
  const fail = (): never => {
    throw error;
  };
  if (step === "stop") {
    const start: BeanHook = (self, deps, ctx) => {
      ctx.defer(fail);
      return bean.start?.(self, deps, ctx);
    };
    return { ...bean, start };
  }
  if (step === "release") {
    const acquire: Definition["acquire"] = (deps, ctx) => {
      ctx.defer(fail);
      return bean.acquire!(deps, ctx);
    };
    return { ...bean, acquire };
  }
  return { ...bean, [step]: fail };
}

function causesOf(error: unknown): unknown[] {
  if (error instanceof StartError) {
    return [error, ...error.suppressed].flatMap(({ cause }) => causesOf(cause));
  }
  if (error instanceof CloseError) return [error, ...error.errors].flatMap(({ cause }) => causesOf(cause));
  return [error];
}
