import { appLayer, inspect, startBeans } from "../app/internal.ts";
import type { StartError, WiringError } from "../errors/errors.ts";
import type { App as AppType } from "../types/app.ts";
import type { AppOptions } from "../types/app.ts";
import type { BeanList, NoneMissing, Provided, Unmet } from "../types/bean.ts";
import type * as Fx from "../types/effect.ts";
import type { Plan } from "../types/report.ts";
import { run, type RunOptions } from "./run.ts";

/**
 * A booted app, which is `AsyncDisposable`. `Keys` is the union of the keys that it provides.
 *
 * - Beans: `get`, `resolve`, `runPromise`, `replace`.
 * - Lifecycle: `state`, `isRunning`, `start`, `stop`, `close`, `shutdown`, `on`, `report`.
 * - Shorter lives: `scope`, `withScope`, `currentScope`, `child`.
 */
export type App<Keys> = AppType<Keys>;

/** The functions of `App`. */
export interface Apps {
  /** Boots the beans. If that fails, it rejects once everything has been rolled back. */
  start<const List extends BeanList>(
    this: NoneMissing<Unmet<List>>,
    beans: List,
    options?: AppOptions,
  ): Promise<App<Provided<List>>>;
  /** The app as a layer, which requires what the list does not provide. Lazy singletons are built at once. */
  layer<const List extends BeanList>(
    beans: List,
    options?: AppOptions,
  ): Fx.Layer<Provided<List>, StartError | WiringError, Unmet<List>>;
  /**
   * The entry point of a process. It boots, waits for `main`, a `shutdown`, a signal or a failure, closes the app
   * and exits: with 0 after a clean close, with the code given to `shutdown`, or with 1 after a failure.
   */
  run<const List extends BeanList>(
    this: NoneMissing<Unmet<List>>,
    beans: List,
    options?: RunOptions<NoInfer<Provided<List>>>,
  ): Promise<never>;
  /** Checks the wiring and runs nothing. It cannot see inside plain layers. */
  plan<const List extends BeanList>(this: NoneMissing<Unmet<List>>, beans: List, options?: AppOptions): Plan;
}

/**
 * The ways to turn a list of beans, in any order, into an app.
 *
 * @example
 * ```ts
 * import * as Context from "effect/Context";
 * import { App, Bean } from "@beanpole/core";
 *
 * class Ticks extends Context.Service<Ticks, { count: number }>()("Ticks") {}
 *
 * const ticks = Bean.make(Ticks, {
 *   acquire: () => ({ count: 0 }),
 *   start(self, _, { defer }) {
 *     const timer = setInterval(() => self.count++, 10);
 *     defer(() => clearInterval(timer));
 *   },
 * });
 * await using app = await App.start([ticks]);
 * console.log(app.get(Ticks).count);
 * ```
 */
export const App: Apps = {
  start: (beans, options) => startBeans(beans, options),
  run: (beans, options) => run(beans, options),
  layer: (beans, options) => appLayer(beans, options) as never,
  plan: (beans, options = {}) => inspect("plan the app", beans, options).plan(),
};
