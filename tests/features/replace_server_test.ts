// Which beans in `Phase.server` keep running while a bean that they have a provider of is replaced.

import { assertEquals } from "@std/assert";
import { type HookContext, Phase } from "@beanpole/core";
import { timed } from "../support/app.ts";
import { aborted, type Loose } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

type Start = (db: () => Promise<Loose>, ctx: HookContext) => unknown;

async function* oneItem() {
  yield 1;
  await new Promise(() => {});
}

const CASES: [what: string, start: Start, isRebuilt: boolean, phase?: number][] = [
  ["a hook that does not call the provider", () => {}, false],
  ["a handler that its start set up", (db) => void setImmediate(db), false],
  ["a consumer's handler", (db, { consume }) => consume(oneItem(), db), false],
  ["a job", (db, { every }) => every(1000, db, { immediately: true }), false],
  ["a scope of a task", (db, { app, fork }) => fork((s) => app.withScope(db).then(() => aborted(s))), false],
  ["a hook that calls the provider", (db) => db(), true],
  ["a hook that calls the provider after a wait", (db) => idle().then(db), true],
  [
    "a task that calls the provider outside any scope",
    (db, { fork }) => fork((s) => db().then(() => aborted(s))),
    true,
  ],
  ["another phase", () => {}, true, Phase.server + 1],
];

for (const [what, hook, isRebuilt, phase = Phase.server] of CASES) {
  Deno.test(`a server with ${what} ${isRebuilt ? "is rebuilt" : "keeps running"}`, async () => {
    const { t, start } = timed();
    const server = t.service("Server", { needs: ["Db()"], phase, start: (_, { Db }, ctx) => hook(Db, ctx) });
    await using app = await start([t.bean("Db"), server]);
    await idle();
    t.take();
    await app.replace(t.bean("Db"));
    assertEquals([t.of("stop"), t.of("release")], isRebuilt ? [["Server"], ["Server", "Db"]] : [[], ["Db"]]);
  });
}
