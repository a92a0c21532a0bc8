/**
 * Starts and stops the parts of an application in the right order, and leaks nothing, whichever step fails.
 *
 * @example
 * ```ts
 * import { App, Bean } from "@beanpole/core";
 *
 * const dir = Bean.define("dir", {
 *   acquire: () => Deno.makeTempDir(),
 *   release: (path) => Deno.remove(path, { recursive: true }),
 * });
 * // The directory is removed when `main` returns or throws, and on Ctrl-C.
 * await App.run([dir], {
 *   mustFinish: true,
 *   main: (app) => Deno.writeTextFile(`${app.get(dir)}/hello.txt`, "hello"),
 * });
 * ```
 *
 * @module
 */

export { App } from "./lib/process/app.ts";
export { Bean } from "./lib/app/bean.ts";
export { Processor } from "./lib/features/processors/intercept.ts";
export { Phase } from "./lib/bean/phase.ts";
export { ClosedError, CloseError, StartError, WiringError } from "./lib/errors/errors.ts";

export type { AppFunctions } from "./lib/process/app.ts";
export type {
  AppEvent,
  AppHandle,
  AppOptions,
  AppScope,
  AttachOptions,
  RunOptions,
  ShutdownRequest,
  StepEvent,
} from "./lib/types/app.ts";
export type {
  BeanList,
  BeanSpec,
  Done,
  HookContext,
  KeyedBean,
  PerOptions,
  Policy,
} from "./lib/types/bean.ts";
export type { Key as BeanKey, Layer as AppLayer, Service as InputKey } from "./lib/types/effect.ts";
export type { OtelTracer, PlainLogger } from "./lib/types/host.ts";
export type { Group, Named, Wanted } from "./lib/types/needs.ts";
export type { Failure, Step } from "./lib/errors/errors.ts";
export type { BeanReport, Health, Plan, Report } from "./lib/types/report.ts";
export type { MethodCall } from "./lib/types/processor.ts";
