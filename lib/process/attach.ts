// `App.attach`: runs an app in a process that a host owns. The host may load the program many times, as a dev server does.

import * as Context from "effect/Context";
import { inspect, startBeans, toBean } from "../app/internal.ts";
import type { Definition } from "../bean/definition.ts";
import { checkName } from "../bean/spec.ts";
import { quote } from "../errors/describe.ts";
import { ClosedError } from "../errors/errors.ts";
import { checkFields } from "../errors/validate.ts";
import type { AppHandle, AttachOptions } from "../types/app.ts";
import { isLeaving, leaveAfter } from "./leave.ts";
import { logTo } from "./log.ts";
import { watchSlowSteps } from "./pending.ts";
import { Session, SESSION_RULES } from "./session.ts";
import { DEFAULT_SIGNALS, listenForSignals } from "./signals.ts";

const ATTACH = "attach the app";

const replacedReason = (name: string): string =>
  `a later App.attach(${
    quote(name)
  }) has closed this app. The likely cause is a bundler that evaluates the module ` +
  "twice. Attach once, and keep the app on globalThis";

/**
 * The app that currently has a name. Other copies and versions of the library read `Holder` and `Place` through a
 * global registry, so their fields must not change.
 */
interface Holder {
  /** The definitions of the shared beans that the app has open. */
  shared(): readonly unknown[];
  /** Closes the app for a later `attach`. The promise never rejects. */
  close(): Promise<unknown>;
}

/** The registry's entry for one name. */
interface Place {
  /** Resolves when the latest `attach` of this name has finished, so that calls run one at a time. */
  turn: Promise<unknown>;
  holder?: Holder;
}

function placeOf(name: string): Place {
  const registry = globalThis as unknown as Record<symbol, Map<string, Place> | undefined>;
  const places = registry[Symbol.for("beanpole.attached")] ??= new Map<string, Place>();
  if (!places.has(name)) places.set(name, { turn: Promise.resolve() });
  return places.get(name)!;
}

export async function attach(
  name: string,
  beans: unknown,
  options: AttachOptions = {},
): Promise<AppHandle<unknown>> {
  const place = placeOf(checkName(ATTACH, name));
  checkFields(ATTACH, options, SESSION_RULES);
  const attached = place.turn.then(() => takeOver(name, place, beans, options));
  place.turn = attached.then(() => {}, () => {});
  return await attached;
}

/** The shared beans among `beans` that `app` has built and not released, or has found to be absent. */
const openIn = (app: AppHandle<unknown>, beans: readonly Definition[]): Definition[] => {
  const open = app.report().beans.filter(({ state }) =>
    state === "ready" || state === "running" || state === "stopped" || state === "absent"
  );
  const names = new Set(open.map(({ name }) => name));
  return beans.filter(({ shared, name }) => shared && names.has(name));
};

/** Closes the previous app of this name, and boots the new one. Shared beans that both list stay open. */
async function takeOver(
  name: string,
  place: Place,
  beans: unknown,
  options: AttachOptions,
): Promise<AppHandle<unknown>> {
  const { logger, signals: _, ...appOptions } = options;
  // The wiring is checked first, so that a wrong list leaves the previous app running.
  const graph = inspect(ATTACH, beans, appOptions);
  const before = new Set(place.holder?.shared());
  const changed = graph.reaching((bean) => !before.has(bean));
  const kept = graph.beans.filter((bean) => !changed.has(bean));

  const keeper = kept.length > 0 ? await keep(kept, options) : undefined;
  await place.holder?.close();
  place.holder = keeper;
  if (isLeaving()) {
    await keeper?.close();
    throw new ClosedError(`Cannot ${ATTACH}: a signal has come, and the process is about to end`);
  }
  const session = new Session(beans, options, logTo(logger));
  const { app } = session.managed;
  const { booted, ended } = live(session);
  const error = await booted;
  // After a failed boot the keeper stays registered, so the shared beans are still open at the next reload.
  if (error) throw await ended.then(() => error);

  const holder = place.holder = {
    shared: () => openIn(app, graph.beans),
    close() {
      if (!session.isClosing) session.managed.explainClose(replacedReason(name));
      session.close("another app has been attached in its place");
      return ended;
    },
  };
  ended.then(() => place.holder === holder && delete place.holder);
  // A lazy shared bean would be released with the keeper, unless the new app has resolved it.
  for (const bean of kept) await app.resolve(Context.Service(bean.name)).catch(() => {});
  await keeper?.close();
  return app;
}

/** Boots the app and listens for signals. `ended` resolves once the app has closed. */
function live(session: Session): { booted: Promise<Error | undefined>; ended: Promise<void> } {
  const { managed, log } = session;
  const status = (): number | undefined => managed.request().exitCode || (session.hasFailed ? 1 : undefined);
  const unlisten = session.listen(() => leaveAfter(ended.then(status), log));
  // Slow steps are watched only during the boot and the close, because a timer would keep the host's process alive.
  const booted = session.boot().finally(watchSlowSteps(managed, log));
  const ended = booted.then(() => managed.closing)
    .then(() => session.end().finally(watchSlowSteps(managed, log)))
    .finally(unlisten);
  return { booted, ended };
}

/** Starts a temporary app, which keeps shared beans open from the close of one app until the next has booted. */
async function keep(beans: readonly Definition[], options: AttachOptions): Promise<Holder> {
  const { logger, signals = DEFAULT_SIGNALS, stopTimeout, releaseTimeout, closeTimeout, context } = options;
  const log = logTo(logger);
  const list = beans.map((bean) => toBean([{ ...bean, lazy: false, joins: [] }]));
  // The attached apps log the warnings of these beans.
  const monitor = { warning(): void {} };
  const app = await startBeans(list, { stopTimeout, releaseTimeout, closeTimeout, context }, { monitor });
  let closed: Promise<number | undefined> | undefined;
  const close = (): Promise<number | undefined> =>
    closed ??= app.close().then(() => undefined, (error) => (log.error("failed", error), 1)).finally(
      unlisten,
    );
  const unlisten = listenForSignals(signals, () => leaveAfter(close(), log), () => {});
  return { shared: () => openIn(app, beans), close };
}
