// deno-lint-ignore-file no-explicit-any

import { assert } from "@std/assert";
import * as Context from "effect/Context";
import { type App, Bean, type BeanSpec, type Failure } from "@beanpole/core";
import { idle } from "./clock.ts";

/** Switches the compiler off for a value, to test what plain JavaScript can do. */
export type Loose = any;
export type LooseApp = App<any>;

/** Keys with the same name are the same key, so tests can go by names. */
export const key = (name: string) => Context.Service<any, any>(name);

export const STEPS = ["acquire", "init", "start", "stop", "release"] as const;

export type Spec = Partial<Omit<BeanSpec<any, any, any, any, any, any, any>, "needs">> & {
  /** Keys or names. `"Db?"` is optional, and `"Db()"` is a provider. */
  needs?: (string | Context.Key<any, any>)[];
};

function needEntry(need: string | Context.Key<any, any>) {
  if (typeof need !== "string") return [need.key, need];
  const name = need.replace(/(\?|\(\))$/, "");
  if (need === name) return [name, key(name)];
  return [name, need.endsWith("?") ? Bean.optional(key(name)) : Bean.provider(key(name))];
}

/** Makes beans that write each of their hooks to `log` as it is called. */
export class Trace {
  readonly log: string[] = [];

  /** A bean with `acquire`, `init` and `release`. Its value is `{ name, ...deps }` unless `spec` says otherwise. */
  bean(name: string, spec: Spec = {}): Bean<any> {
    const full: Loose = { acquire: (deps: object) => ({ name, ...deps }), init() {}, release() {}, ...spec };
    for (const hook of STEPS) {
      const own = full[hook];
      if (own) full[hook] = (...args: unknown[]) => (this.log.push(`${hook} ${name}`), own(...args));
    }
    full.needs = Object.fromEntries((spec.needs ?? []).map(needEntry));
    return Bean.make(key(name), full) as Loose;
  }

  /** A bean that has `start` and `stop` too. */
  service(name: string, spec: Spec = {}) {
    return this.bean(name, { start() {}, stop() {}, ...spec });
  }

  note = (line: string) => () => void this.log.push(line);

  /** The beans that went through `hook`, in order. */
  of(hook: string) {
    return this.log.filter((line) => line.startsWith(`${hook} `)).map((line) => line.slice(hook.length + 1));
  }

  /** What was logged since the last call. */
  take() {
    return this.log.splice(0);
  }

  assertOrder(...lines: string[]) {
    const places = lines.map((line) => this.log.indexOf(line));
    assert(
      places.every((place, index) => place > (places[index - 1] ?? -1)),
      `Expected ${lines.join(" < ")} in: ${this.log.join(", ")}`,
    );
  }
}

/** `wait` is a hook that blocks until `open` or `fail`. `reached` settles once it has been called. */
export function gate<T = any>() {
  const { promise, resolve, reject } = Promise.withResolvers<T>();
  const reached = Promise.withResolvers<void>();
  const open = (value?: T) => resolve(value as T);
  return { open, fail: reject, reached: reached.promise, wait: () => (reached.resolve(), promise) };
}

export const hang = () => new Promise<never>(() => {});

export const throws = (error: unknown) => (): never => {
  throw error;
};

export const aborted = (signal: AbortSignal) =>
  new Promise<never>((_, reject) =>
    signal.aborted ? reject(signal.reason) : signal.addEventListener("abort", () => reject(signal.reason))
  );

export const summary = (failures: readonly Failure[]) => failures.map(({ bean, step }) => `${step} ${bean}`);

export async function isPending(promise: Promise<unknown>) {
  let pending = true;
  promise.catch(() => {}).then(() => pending = false);
  await idle();
  return pending;
}
