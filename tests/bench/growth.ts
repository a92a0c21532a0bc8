// Work whose cost must follow its own size, and nothing else. It prints the figure for one size, as JSON.
//   growth.ts <work> <size>

import { setImmediate as turn } from "node:timers/promises";
import * as Effect from "effect/Effect";
import { App, Bean } from "@beanpole/core";
import type { Loose, LooseApp } from "../support/beans.ts";
import { heap, median } from "./stats.ts";

const key = (name: string): Loose => Bean.key()(name);
const range = (size: number) => Array.from({ length: size }, (_, n) => n);
const bean = (name: string, spec: Loose): Loose => Bean.define(name, { acquire: () => ({}), ...spec });
const chain = (size: number, spec: (before: Loose) => object) =>
  range(size).map((n) => bean(`b${n}`, n > 0 ? spec(key(`b${n - 1}`)) : {}));
const start = (...beans: Loose[]): Promise<LooseApp> => App.start(beans);

async function time(work: () => Promise<unknown>) {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

const scopes = (spec: (top: Loose) => object) => async (size: number) => {
  const top = key(`b${size - 1}`);
  const scoped = bean("scoped", { lifetime: "scoped", needs: { top }, ...spec(top) });
  await using app = await start(chain(size, (before) => ({ needs: { before } })), scoped);
  return await time(async () => {
    for (const _ of range(500)) await app.withScope((scope) => scope.resolve(scoped)).catch(() => {});
  });
};

const closing = (spec: (before: Loose) => object) => async (size: number) =>
  time((await start(chain(size, spec))).close);

type Work = [label: string, size: number, unit: string, run: (size: number) => Promise<number>];

export const GROWTH: Work[] = [
  [
    "500 scopes over N singletons, with a provider",
    500,
    " ms",
    scopes((top) => ({ needs: { top: Bean.provider(top) } })),
  ],
  ["The same with a `stop`", 500, " ms", scopes(() => ({ stop() {} }))],
  [
    "The same, throwing a 401",
    500,
    " ms",
    scopes(() => ({ acquire: () => Promise.reject({ status: 401 }) })),
  ],
  ["N forked tasks end, oldest first", 2000, " ms", async (size) => {
    const gates = range(size).map(() => Promise.withResolvers<void>());
    const init = (_self: unknown, _deps: unknown, { fork }: Loose) =>
      gates.forEach((gate) => fork(() => gate.promise));
    await using _app = await start(bean("tasks", { init }));
    return await time(() => (gates.forEach((gate) => gate.resolve()), turn()));
  }],
  [
    "Closing a chain of N providers",
    400,
    " ms",
    closing((before) => ({ needs: { before: Bean.provider(before) } })),
  ],
  [
    "Closing a chain of N beans that fetch in `stop`",
    400,
    " ms",
    closing((before) => ({ stop: (_self: unknown, _deps: unknown, { app }: Loose) => void app.get(before) })),
  ],
  ["N `commit` beans in one scope", 150, " ms", async (size) => {
    const beans = range(size).map((n) => bean(`b${n}`, { lifetime: "scoped", commit() {} }));
    await using app = await start(beans);
    return await time(() => app.withScope((scope) => Promise.all(beans.map(scope.resolve))));
  }],
  ["Heap kept after N jobs in `Effect.forkIn`, under probes", 3000, " kB", async (size) => {
    await using app = await start(bean("jobs", { acquire: () => Effect.scope, check() {} }));
    const before = heap();
    for (const _ of range(size / 100)) {
      for (const _ of range(100)) Effect.runSync(Effect.forkIn(Effect.yieldNow, app.get(key("jobs"))));
      await app.health();
      await turn().then(() => turn());
    }
    return Math.max(0, heap() - before) / 1000;
  }],
];

if (import.meta.main) {
  const [index, size] = Deno.args.map(Number);
  const figures: number[] = [];
  for (const _ of range(9)) figures.push(await GROWTH[index][3](size));
  console.log(median(figures.slice(2)));
}
