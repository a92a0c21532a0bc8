// `App.attach`: an app in a process that something else runs, and may load the program into again and again.

import * as Context from "effect/Context";
import { inspect, startBeans, toBean } from "../app/internal.ts";
import type { Definition } from "../bean/definition.ts";
import { checkName } from "../bean/spec.ts";
import { ClosedError } from "../errors/errors.ts";
import { checkFields } from "../errors/validate.ts";
import type { App, AttachOptions } from "../types/app.ts";
import { isLeaving, leaveAfter } from "./leave.ts";
import { logTo } from "./log.ts";
import { watchSlowSteps } from "./pending.ts";
import { Session, SESSION_RULES } from "./session.ts";
import { DEFAULT_SIGNALS, listenForSignals } from "./signals.ts";

const ATTACH = "attach the app";

/** What has a name. Other copies and other versions of the library use these fields, so they must not change. */
interface Holder {
  /** The definitions of the shared beans that it has open. */
  shared(): readonly unknown[];
  /** It never rejects. */
  close(): Promise<unknown>;
}

interface Place {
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
): Promise<App<unknown>> {
  const place = placeOf(checkName(ATTACH, name));
  checkFields(ATTACH, options, SESSION_RULES);
  const attached = place.turn.then(() => takeOver(place, beans, options));
  place.turn = attached.then(() => {}, () => {});
  return await attached;
}

const openIn = (app: App<unknown>, beans: readonly Definition[]): Definition[] => {
  const open = app.report().beans.filter(({ state }) =>
    state === "ready" || state === "running" || state === "stopped"
  );
  const names = new Set(open.map(({ name }) => name));
  return beans.filter(({ shared, name }) => shared && names.has(name));
};

async function takeOver(place: Place, beans: unknown, options: AttachOptions): Promise<App<unknown>> {
  const { logger, signals: _, ...appOptions } = options;
  // A list that is wrong leaves the app before it running.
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
  // The shared beans stay open for the next edit.
  if (error) throw await ended.then(() => error);

  const holder = place.holder = {
    shared: () => openIn(app, graph.beans),
    close: () => (session.close("another app has been attached in its place"), ended),
  };
  ended.then(() => place.holder === holder && delete place.holder);
  for (const { name } of kept) await app.resolve(Context.Service(name)).catch(() => {});
  await keeper?.close();
  return app;
}

/** Boots it, and sees it to its end. */
function live(session: Session): { booted: Promise<Error | undefined>; ended: Promise<void> } {
  const { managed, log } = session;
  const status = (): number | undefined => managed.request().exitCode || (session.hasFailed ? 1 : undefined);
  const unlisten = session.listen(() => leaveAfter(ended.then(status), log));
  // Between the boot and the close it has no timer, since whether the process stays is the host's affair.
  const booted = session.boot().finally(watchSlowSteps(managed, log));
  const ended = booted.then(() => managed.closing)
    .then(() => session.end().finally(watchSlowSteps(managed, log)))
    .finally(unlisten);
  return { booted, ended };
}

/** Holds shared beans open from the close of one app until the next has booted. */
async function keep(beans: readonly Definition[], options: AttachOptions): Promise<Holder> {
  const { logger, signals = DEFAULT_SIGNALS, stopTimeout, releaseTimeout, closeTimeout, context } = options;
  const log = logTo(logger);
  const list = beans.map((bean) => toBean([{ ...bean, lazy: false, joins: [] }]));
  const app = await startBeans(list, { stopTimeout, releaseTimeout, closeTimeout, context });
  let closed: Promise<number | undefined> | undefined;
  const close = (): Promise<number | undefined> =>
    closed ??= app.close().then(() => undefined, (error) => (log.error("failed", error), 1)).finally(
      unlisten,
    );
  const unlisten = listenForSignals(signals, () => leaveAfter(close(), log), () => {});
  return { shared: () => openIn(app, beans), close };
}
