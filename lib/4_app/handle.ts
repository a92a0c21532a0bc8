import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import type * as Fiber from "effect/Fiber";
import type { App, AppOptions } from "../1_definitions/app_types.ts";
import { aBean, type AnyKey, definitionsOf } from "../1_definitions/definition.ts";
import { quote } from "../1_definitions/describe.ts";
import { CloseError, WiringError } from "../1_definitions/errors.ts";
import {
  aFunction,
  anIntegerUpTo,
  check,
  checkFields,
  checkKey,
  rule,
  toMillis,
} from "../1_definitions/fields.ts";
import { DEFAULTS, toSettings } from "../1_definitions/settings.ts";
import { draft } from "../2_graph/blueprint.ts";
import { currentScope, outsideScopes, waitingCall } from "../3_engine/ambient.ts";
import { boot, furnish } from "../3_engine/boot.ts";
import { liveIn } from "../3_engine/claim.ts";
import { closeApp, shutdown } from "../3_engine/close.ts";
import { AppContainer, type Slot } from "../3_engine/container.ts";
import type { Trouble } from "../3_engine/failures.ts";
import { spawn } from "../3_engine/fibers.ts";
import { replace } from "../3_engine/replace.ts";
import { closedFor, isInstanceRunning, isRunning, startApp, stopApp } from "../3_engine/running.ts";
import { outsideOf } from "../3_engine/slots.ts";
import { get, resolve, runPromise, slotFor } from "./access.ts";
import { checkClosed, outcomeOf } from "./border.ts";
import { reportOf } from "./report.ts";
import { openScope, withScope } from "./scope.ts";

export const START = "start the app";

const EVENTS = ["started", "stopped", "closing", "closed"];
const anEvent = rule(`one of ${EVENTS.map(quote).join(", ")}`, (name) => EVENTS.includes(name as string));

interface Surroundings {
  readonly parent?: AppContainer;
  /** The services of the Effect that builds it as a layer. */
  readonly context?: Context.Context<never>;
}

/** Checks everything that can be checked, and returns the app with the function that boots it. */
export function prepare(
  beans: unknown,
  options: AppOptions = {},
  { parent, context: outer }: Surroundings = {},
): { readonly app: AppContainer; readonly launch: () => Fiber.Fiber<void, Trouble> } {
  const settings = toSettings(START, options, parent?.settings ?? DEFAULTS);
  const context = Context.merge(
    outer ?? parent?.context ?? Context.empty(),
    options.context ?? Context.empty(),
  );
  const blueprint = draft(START, beans, options, outsideOf(parent, context));
  const app = new AppContainer(parent, settings, context, handleOf);
  furnish(app, blueprint);
  const { signal, startTimeout = Infinity } = options;
  const booting = boot(app, blueprint, {
    signal,
    startTimeout: toMillis(startTimeout),
    everything: outer !== undefined,
    asker: waitingCall(),
  });
  return { app, launch: () => inApp(app, booting) };
}

export async function start(
  beans: unknown,
  options?: AppOptions,
  parent?: AppContainer,
): Promise<App<unknown>> {
  if (parent?.doomed) throw closedFor("start a child");
  const { app, launch } = prepare(beans, options, { parent });
  await outcomeOf(launch(), START);
  return app.handle;
}

function inApp<A, E>(app: AppContainer, effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> {
  return outsideScopes(app, () => spawn(effect));
}

function ownSingleton(app: AppContainer, key: AnyKey | undefined, verb: string): Slot | undefined {
  if (key === undefined) return undefined;
  const slot = slotFor(app, key, verb);
  const { lifetime } = slot.definition;
  if (slot.home === app && lifetime === "singleton") return slot;
  const problem = lifetime === "singleton"
    ? `it belongs to a parent. Call ${verb} on that app`
    : `it is ${lifetime}, and runs with the scope or bean that it was made for`;
  throw new WiringError(`${verb} ${quote(key.key)}`, [problem]);
}

/** The public face of a container. Values are untyped inside, and the casts here give them their keys' types. */
export function handleOf(app: AppContainer): App<unknown> {
  const close = async (): Promise<void> => {
    await outcomeOf(closeApp(app), "close the app");
    checkClosed(app);
  };
  return {
    get state() {
      return app.state;
    },
    get: (key) => get(app, key) as never,
    resolve: (key) => resolve(app, key) as Promise<never>,
    runPromise: (effect) => runPromise(app, effect),
    async start(key) {
      const fiber = inApp(app, startApp(app, ownSingleton(app, key, "start")));
      await outcomeOf(fiber, key ? `start ${quote(key.key)}` : START);
    },
    async stop(key) {
      const slot = app.state === "closed" ? undefined : ownSingleton(app, key, "stop");
      const action = key ? `stop ${quote(key.key)}` : "stop the app";
      const failures = await outcomeOf(
        inApp(app, app.state === "closed" ? Effect.succeed([]) : stopApp(app, slot)),
        action,
      );
      if (failures.length > 0) throw new CloseError(action, failures);
    },
    isRunning(key) {
      if (key === undefined) return isRunning(app);
      checkKey("ask whether a bean is running", key);
      return app.state !== "closed" && isInstanceRunning(liveIn(app, slotFor(app, key, "ask after")));
    },
    close,
    [Symbol.asyncDispose]: close,
    shutdown(request = {}) {
      checkFields("shut down", request, { exitCode: anIntegerUpTo(255), cause: () => undefined });
      shutdown(app, request);
    },
    on(name, run) {
      check("add a listener", "the event", name, anEvent);
      check("add a listener", "the listener", run, aFunction);
      const listener = { name, run };
      if (app.state !== "closed") app.listeners.add(listener);
      return { [Symbol.dispose]: () => void app.listeners.delete(listener) };
    },
    report: () => reportOf(app),
    scope: (values) => openScope(app, values).handle,
    withScope: (work, values) => withScope(app, work, values),
    currentScope: () => currentScope(app)?.handle,
    child: (beans, options) => start(beans, options, app),
    async replace(bean) {
      check("replace a bean", "the argument", bean, aBean);
      const beans = definitionsOf(bean)!;
      await outcomeOf(
        inApp(app, replace(app, beans, currentScope(app))),
        `replace ${quote(beans[0].name)}`,
      );
    },
  };
}
