// Optional needs, conditions and decorators.

import { assertEquals, assertRejects, assertStringIncludes, assertThrows } from "@std/assert";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import { App, Bean, StartError, WiringError } from "@beanpole/core";
import { key, type Loose, type LooseApp, throws, Trace } from "../support/beans.ts";

Deno.test("an optional need is undefined if the app has no such bean", async () => {
  await using app = await App.start([new Trace().bean("Api", { needs: ["Mail?"] })]);
  assertEquals(app.get(key("Api")), { name: "Api", Mail: undefined });
});

Deno.test("an optional need that is there is a need like any other", async () => {
  const t = new Trace();
  const beans = [t.service("Api", { needs: ["Mail?"] }), t.service("Mail", { phase: 9 }), t.bean("Other")];
  const app = await App.start(beans, { only: [key("Api")] });
  assertEquals(app.get(key("Api")).Mail, { name: "Mail" });
  await app.close();
  assertEquals([t.of("start"), t.of("stop"), t.of("release")], [["Mail", "Api"], ["Api", "Mail"], [
    "Api",
    "Mail",
  ]]);
});

Deno.test("an optional need's failure is a failure, and its cycle a cycle", async () => {
  const t = new Trace();
  const api = t.bean("Api", { needs: ["Mail?"] });
  await assertRejects(
    () => App.start([api, t.bean("Mail", { init: throws("no") })]),
    StartError,
    `"Mail" failed`,
  );
  assertThrows(
    () => App.plan([api, t.bean("Mail", { needs: ["Api"] })]),
    WiringError,
    "cycle: Api -> Mail -> Api",
  );
  assertThrows(() => App.plan([api, t.bean("Mail", { lifetime: "scoped" })]), WiringError, "needs scoped");
});

Deno.test("an optional need is met by a parent, in scopes, and follows a replacement", async () => {
  const t = new Trace();
  await using app = await App.start([t.bean("Mail")]);
  const child = await app.child([
    t.bean("Api", { needs: ["Mail?", "Sms?"] }),
    t.bean("Job", { needs: ["Mail?", "Sms?"], lifetime: "scoped" }),
  ]);
  await app.replace(Bean.value(key("Mail"), "new"));
  assertEquals(child.get(key("Api")), { name: "Api", Mail: "new", Sms: undefined });
  assertEquals(await child.withScope((scope) => scope.resolve(key("Job"))), {
    name: "Job",
    Mail: "new",
    Sms: undefined,
  });
});

Deno.test("an optional need works where the bean is a layer", async () => {
  const api = Bean.define("api", {
    needs: { mail: Bean.optional(key("Mail")) },
    acquire: ({ mail }) => [mail],
  });
  const run = (layer: Loose) => Effect.runPromise(Effect.provide(api, layer) as Loose);
  assertEquals(await run(api), [undefined]);
  assertEquals(await run(Layer.provide(api, Layer.succeed(key("Mail"), 1))), [1]);
  await using app = await App.start([Layer.provide(api, Layer.succeed(key("Mail"), 2))]);
  assertEquals(app.get(api), [2]);
});

Deno.test("when is asked once with deps, and if it gives false no hook runs", async () => {
  const t = new Trace();
  const asked: unknown[] = [];
  const app = await App.start([
    t.bean("Config"),
    t.service("Mail", {
      needs: ["Config"],
      when: (deps) => (asked.push(deps), false),
      check: t.note("check"),
    }),
    t.bean("Sms", { when: () => Promise.resolve(true) }),
    t.bean("Api", { needs: ["Mail?", "Sms?"] }),
  ]);
  await app.stop();
  await app.start();
  assertEquals(app.get(key("Api")), { name: "Api", Mail: undefined, Sms: { name: "Sms" } });
  assertEquals([app.isRunning(), app.isRunning(key("Mail")), (await app.health()).status], [
    true,
    false,
    "up",
  ]);
  assertThrows(() => app.get(key("Mail")), WiringError, `it is absent, since its "when" gave false`);
  await assertRejects(() => app.resolve(key("Mail")), WiringError, "it is absent");
  await app.close();
  assertEquals([asked, t.log.filter((line) => /Mail|check/.test(line))], [
    [{ Config: { name: "Config" } }],
    [],
  ]);
  assertEquals(app.report().beans[1].state, "absent");
});

Deno.test("a bean with when may be needed only as optional, which is checked before any hook runs", async () => {
  const t = new Trace();
  const mail = t.bean("Mail", { when: () => true });
  const message = `"Api" needs "Mail", which has a "when" and so may be absent. Need Bean.optional(Mail)`;
  for (const need of ["Mail", "Mail()"]) {
    await assertRejects(() => App.start([mail, t.bean("Api", { needs: [need] })]), WiringError, message);
  }
  const api = t.bean("Api", { needs: ["Mail"] });
  await assertRejects(() => App.start([t.bean("Mail"), api], { overrides: [mail] }), WiringError, message);
  assertEquals(t.log, []);

  await using parent = await App.start([mail]);
  await assertRejects(() => parent.child([api]), WiringError, message);
  await using plain = await App.start([t.bean("Mail")]);
  await plain.child([api]);
  t.take();
  await assertRejects(() => plain.replace(mail), WiringError, message);
  assertEquals(t.log, []);
});

Deno.test("a when that throws fails the boot", async () => {
  const t = new Trace();
  const beans = [t.bean("Config"), t.bean("Mail", { needs: ["Config"], when: throws("no") })];
  await assertRejects(() => App.start(beans), StartError, `"Mail" failed in acquire: no`);
  assertEquals(t.of("release"), ["Config"]);
});

Deno.test("when is asked in each scope, and again after a replacement", async () => {
  const t = new Trace();
  await using app: LooseApp = await App.start([
    Bean.input(key("Admin")),
    Bean.value(key("On"), false),
    t.bean("Audit", { lifetime: "scoped", needs: ["Admin"], when: ({ Admin }) => Admin }),
    t.bean("Job", { lifetime: "scoped", needs: ["Audit?"], acquire: ({ Audit }) => Audit?.name }),
    t.service("Mail", { needs: ["On"], when: ({ On }) => On }),
    t.bean("Api", { needs: ["Mail?"], acquire: ({ Mail }) => Mail?.name }),
  ]);
  const job = (admin: boolean) =>
    app.withScope((scope) => scope.resolve(key("Job")), [Bean.value(key("Admin"), admin)]);
  assertEquals([await job(true), await job(false), app.get(key("Api"))], ["Audit", undefined, undefined]);
  await app.replace(Bean.value(key("On"), true));
  assertEquals([app.get(key("Api")), t.of("start")], ["Mail", ["Mail"]]);
  await app.replace(Bean.value(key("On"), false));
  assertEquals([app.get(key("Api")), t.of("stop")], [undefined, ["Mail"]]);
});

function decorated() {
  const t = new Trace();
  const hooks = (name: string) => ({
    start: t.note(`start ${name}`),
    stop: t.note(`stop ${name}`),
    release: t.note(`release ${name}`),
  });
  const db = Bean.define("db", { acquire: () => "db", ...hooks("inner") });
  const cached = Bean.make(db, { needs: { db }, acquire: ({ db }) => `cached ${db}`, ...hooks("outer") });
  const api = Bean.define("api", { needs: { db }, acquire: ({ db }) => db });
  return { t, db, cached, api };
}

Deno.test("an override that needs its own key decorates, and the outer bean goes first", async () => {
  const { t, db, cached, api } = decorated();
  const app = await App.start([api, db], { overrides: [cached], only: [api] });
  assertEquals([app.get(api), app.get(db)], ["cached db", "cached db"]);
  await app.close();
  assertEquals(t.log, [
    "start inner",
    "start outer",
    "stop outer",
    "stop inner",
    "release outer",
    "release inner",
  ]);
});

Deno.test("a child's bean that needs its own key decorates the parent's, through a replacement too", async () => {
  const { t, db, cached, api } = decorated();
  const app = await App.start([db]);
  const child = await app.child([cached, api]);
  const grandchild = await child.child([cached]);
  assertEquals([app.get(db), child.get(api), grandchild.get(db)], ["db", "cached db", "cached cached db"]);
  await grandchild.close();
  t.take();
  await app.replace(Bean.value(db, "new"));
  assertEquals(child.get(api), "cached new");
  assertEquals(t.take(), ["stop outer", "stop inner", "release outer", "release inner", "start outer"]);
  await app.close();
});

Deno.test("a scoped bean can be decorated", async () => {
  const t = new Trace();
  const overrides = [t.bean("Tx", { lifetime: "scoped", needs: ["Tx"] })];
  await using app = await App.start([t.bean("Tx", { lifetime: "scoped" })], { overrides });
  assertEquals(await app.withScope((scope) => scope.resolve(key("Tx"))), { name: "Tx", Tx: { name: "Tx" } });
  assertEquals(t.of("release"), ["Tx", "Tx"]);
});

Deno.test("anywhere else, a bean that needs its own key is a cycle", async () => {
  const { db, cached } = decorated();
  assertThrows(() => App.plan([cached]), WiringError, "cycle: db -> db");
  await using app = await App.start([db]);
  await assertRejects(() => app.replace(cached), WiringError, "cycle: db -> db");
});

Deno.test("the plan draws the ways to need, and notes the fields that change a bean's life", () => {
  const t = new Trace();
  const chart = App.plan([
    t.bean("Mail", { when: () => true, retry: { times: 1, delay: 1 }, check() {} }),
    t.bean("Tx", { lifetime: "scoped", commit() {} }),
    t.bean("Api", { needs: ["Mail?", "Tx()", "Sms?"], joins: [Bean.group<unknown>()("Routes")] }),
  ]).toMermaid();
  const parts = ["Mail #40;when retry check#41;", "Tx #40;scoped commit#41;", "Routes #40;group#41;"];
  for (const part of [...parts, "n2 -. optional .-> n0", "n2 -. provider .-> n1", "n3 --> n2"]) {
    assertStringIncludes(chart, part);
  }
});
