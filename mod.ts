/**
 * Starts and stops the parts of an application in the right order, and leaks nothing, whichever step fails.
 *
 * @example
 * ```ts
 * import * as Context from "effect/Context";
 * import { App, Bean } from "@beanpole/core";
 *
 * class Dir extends Context.Service<Dir, string>()("Dir") {}
 *
 * const dir = Bean.make(Dir, {
 *   acquire: () => Deno.makeTempDir(),
 *   release: (path) => Deno.remove(path, { recursive: true }),
 * });
 * await using app = await App.start([dir]);
 * await Deno.writeTextFile(`${app.get(Dir)}/hello.txt`, "hello");
 * ```
 *
 * @module
 */

export { App } from "./lib/5_edges/app.ts";
export { Bean } from "./lib/4_app/bean.ts";
export { Processor } from "./lib/1_definitions/processor.ts";
export { Phase } from "./lib/1_definitions/phase.ts";
export { ClosedError, CloseError, StartError, WiringError } from "./lib/1_definitions/errors.ts";

export type {
  AppEvent,
  AppOptions,
  AppScope,
  ShutdownRequest,
  StepEvent,
} from "./lib/1_definitions/app_types.ts";
export type { BeanList, BeanSpec, HookContext } from "./lib/1_definitions/bean_types.ts";
export type { Failure, Step } from "./lib/1_definitions/errors.ts";
export type { Plan, Report } from "./lib/1_definitions/report_types.ts";
export type { MethodCall } from "./lib/1_definitions/processor.ts";
export type { RunOptions } from "./lib/5_edges/process/run.ts";
