/**
 * Finds leaks in your own beans, by failing each of their steps in turn. For `deno test`, `node:test`, Vitest and Jest.
 *
 * @module
 */

import { type Bean, inspect, IS_BUN, type Monitor, startBeans } from "../app/internal.ts";
import { definitionsOf } from "../bean/definition.ts";
import { aBean } from "../bean/list.ts";
import { OPTION_RULES } from "../bean/settings.ts";
import { describeCause, onceEach, quote } from "../errors/describe.ts";
import { aFunction, checkFields, listOf, refuse } from "../errors/validate.ts";
import type { AppHandle, AppOptions, Overriding } from "../types/app.ts";
import type { BeanList, NoneMissing, Provided, Unmet } from "../types/bean.ts";
import { faultsOf } from "./faults.ts";
import { byAsyncHooks, byCounting, bySanitizers } from "./leaks.ts";
import { runTrial, type Subject, type Trial } from "./trial.ts";

/** The options of `testLifecycle`: those of the app, and four more. */
export interface LifecycleOptions<Keys> extends AppOptions {
  /**
   * A `Bean.value` for each of the app's inputs. If an input has none, the tests of the beans that need it are
   * ignored.
   */
  readonly values?: readonly Bean<never>[];
  /** Uses the app whenever it is running, so that the tests also find leaks of what real use opens. */
  readonly exercise?: (app: AppHandle<Keys>) => unknown;
  /** Runs after each test's app has closed. Throw to fail the test, for leaks that the sanitizers cannot see. */
  readonly check?: () => unknown;
  /** The `test` of `node:test`, Vitest or Jest. By default the tests are Deno's. */
  readonly test?: {
    (name: string, fn: () => Promise<void>): unknown;
    skip?(name: string, fn: () => Promise<void>): unknown;
  };
}

const NO_RUNNER = `there is no Deno.test here. Pass { test }, from "node:test", "vitest" or "@jest/globals"`;
const NO_LEAK_DETECTION =
  "Bun does not say what is open, so only a failing hook or your own check fails a test";

/**
 * Registers a test for a clean run, for a stop and restart, and for a failure
 * injected at each step of each bean. A test fails if anything leaks, or if anything else fails too.
 *
 * @example
 * ```ts
 * import { Bean } from "@beanpole/core";
 * import { testLifecycle } from "@beanpole/core/testing";
 *
 * const socket = Bean.define("socket", { acquire: () => Deno.listen({ hostname: "127.0.0.1", port: 0 }) });
 * testLifecycle("my service", [socket]);
 * ```
 */
export function testLifecycle<const List extends BeanList, const Overrides extends BeanList = BeanList>(
  this: NoneMissing<Unmet<List>>,
  name: string,
  beans: List,
  options: LifecycleOptions<NoInfer<Provided<List>>> & Overriding<List, Overrides> = {},
): void {
  const action = `test the lifecycle of ${quote(name)}`;
  checkFields(action, options, {
    ...OPTION_RULES,
    values: listOf(aBean),
    exercise: aFunction,
    check: aFunction,
    test: aFunction,
  });
  const { values = [], exercise, check, test, ...appOptions } = options;
  const deno = (globalThis as { Deno?: { test(definition: object): void } }).Deno;
  if (!test && !deno) refuse(action, NO_RUNNER);
  const graph = inspect(action, beans, appOptions);
  const supplied = new Set(values.map((value) => definitionsOf(value)![0].name));
  const lackingInput = graph.reaching((bean) => bean.kind === "input" && !supplied.has(bean.name));
  const subject: Subject = {
    start: (rewrite, onFailure) => startBeans(beans, appOptions, { monitor: monitor(onFailure), rewrite }),
    findLeaks: !test ? bySanitizers : deno || IS_BUN ? byCounting : byAsyncHooks,
    names: graph.beans.filter((bean) => !lackingInput.has(bean)).map(({ name }) => name),
    values,
    exercise: exercise as Subject["exercise"],
    check,
  };
  const warning = onceEach();
  const monitor = (onFailure: (cause: unknown) => void): Monitor => ({
    warning,
    failure({ bean, step, cause }) {
      if (step === "check") warning({ bean, message: `its check failed: ${describeCause(cause)}` });
      // No call rejects for a cleanup that fails after a commit, or when a tenant is evicted.
      if (step === "stop" || step === "release") onFailure(cause);
    },
  });
  function register(title: string, trial: Trial, ignore = false): void {
    const fullName = `${name}: ${title}${ignore ? ` (needs an input in "values")` : ""}`;
    const fn = (): Promise<void> => runTrial(subject, trial);
    if (test === undefined) {
      deno!.test({ name: fullName, ignore, sanitizeOps: true, sanitizeResources: true, fn });
    } else if (ignore) test.skip?.(fullName, fn);
    else test(fullName, fn);
  }

  if (IS_BUN) warning({ bean: name, message: NO_LEAK_DETECTION });
  register("a clean run", {});
  register("stop and restart", { restart: true });
  for (const bean of graph.beans) {
    // The hooks of a scoped bean that is given a value never run.
    for (const fault of supplied.has(bean.name) ? [] : faultsOf(bean)) {
      register(`${bean.name} ${fault.title}`, { victim: bean.name, fault }, lackingInput.has(bean));
    }
  }
}
