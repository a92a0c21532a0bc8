// One test of `testLifecycle`: a boot, some use and a close, with at most one failure injected.

import * as Context from "effect/Context";
import type { Bean } from "../app/internal.ts";
import type { Definition, DepValues } from "../bean/definition.ts";
import { quote } from "../errors/describe.ts";
import { CloseError, StartError } from "../errors/errors.ts";
import type { AppHandle } from "../types/app.ts";
import type { Fault } from "./faults.ts";
import type { LeakFinder } from "./leaks.ts";

export interface Subject {
  start(
    rewrite: (bean: Definition) => Definition,
    onFailure: (cause: unknown) => void,
  ): Promise<AppHandle<unknown>>;
  readonly findLeaks: LeakFinder;
  /** The beans to build. */
  readonly names: readonly string[];
  readonly values: readonly Bean<never>[];
  readonly exercise: ((app: AppHandle<unknown>) => unknown) | undefined;
  readonly check: (() => unknown) | undefined;
}

export interface Trial {
  readonly restart?: boolean;
  readonly victim?: string;
  readonly fault?: Fault;
}

export async function runTrial(subject: Subject, { restart, victim, fault }: Trial): Promise<void> {
  const injected = new Error("injected by testLifecycle");
  const absent = new Set<string>();
  const errors: unknown[] = [];
  let reached = false;
  let recovered!: () => void;
  const recovery = new Promise<void>((resolve) => recovered = resolve);

  function fail(): never {
    reached = true;
    throw injected;
  }
  function note(error: unknown): void {
    errors.push(error);
  }
  function rewrite(bean: Definition): Definition {
    const { name, when } = bean;
    const ask = async (deps: DepValues): Promise<boolean> => {
      if (await when!(deps)) return true;
      absent.add(name);
      return false;
    };
    const watched = when ? { ...bean, when: ask } : bean;
    return name === victim ? fault!.inject(watched, fail, recovered) : watched;
  }
  async function use(app: AppHandle<unknown>): Promise<void> {
    await app.start();
    await app.withScope(async (scope) => {
      for (const name of subject.names) {
        await scope.resolve(Context.Service(name)).catch((error) =>
          absent.has(name) || Promise.reject(error)
        );
      }
    }, subject.values);
    if (fault?.recovers && reached) {
      app.on("closing", recovered);
      await recovery;
      // This call waits for the start that is in progress.
      await app.start();
    }
    await app.health();
    await subject.exercise?.(app);
  }

  const leaks = await subject.findLeaks(async () => {
    const app = await subject.start(rewrite, note).catch(note);
    if (!app) return;
    await use(app).then(() => restart ? app.stop().then(() => use(app)) : undefined).catch(note);
    await app.close().catch(note);
  });
  if (leaks.length > 0) note(new Error(`Leaks were found: the closed app has left open ${leaks.join(", ")}`));
  await Promise.resolve().then(subject.check).catch(note);

  const others = errors.filter((error) => causesOf(error).some((cause) => cause !== injected));
  if (others.length > 1) throw new AggregateError(others, "Several things failed");
  if (others.length > 0) throw others[0];
  if (fault && !reached && !absent.has(victim!)) {
    throw new Error(`Cannot test that ${quote(victim!)} ${fault.title}: the run never got there`);
  }
}

function causesOf(error: unknown): unknown[] {
  if (error instanceof StartError) {
    return [error, ...error.suppressed].flatMap(({ cause }) => causesOf(cause));
  }
  if (error instanceof CloseError) return [error, ...error.errors].flatMap(({ cause }) => causesOf(cause));
  return [error];
}
