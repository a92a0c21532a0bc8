import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import * as Effect from "effect/Effect";
import type * as Scope from "effect/Scope";
import type { Health, HookContext } from "@beanpole/core";
import { timed } from "../support/app.ts";
import { aborted, gate, hang, isPending, key, throws } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

const brief = (
  { status, checks }: Health,
) => [status, ...checks.map(({ bean, status }) => `${bean} ${status}`)];

Deno.test("a check fails by throwing, by giving false, or by outlasting checkTimeout", async () => {
  const { t, clock, start } = timed();
  const cause = new Error("no");
  await using app = await start([
    t.bean("Fine", { check: () => 0 }),
    t.bean("Throws", { check: throws(cause) }),
    t.bean("Fails", { check: () => Effect.fail(cause) }),
    t.bean("False", { check: () => Promise.resolve(false) }),
    t.bean("Slow", { check: (_self, _deps, { signal }) => aborted(signal) }),
  ]);
  const health = await clock.through(app.health());
  assertEquals(brief(health), ["down", "Fine up", "Throws down", "Fails down", "False down", "Slow down"]);
  assertEquals([clock.now, health.checks.slice(0, 3).map((check) => check.cause)], [800, [
    undefined,
    cause,
    cause,
  ]]);
  assertStringIncludes(String(health.checks[4].cause), "checkTimeout (800 ms)");
  assertEquals(app.report().beans.map(({ health }) => health), ["up", "down", "down", "down", "down"]);
  assertStringIncludes(String(app.report()), "ready, health down");
});

Deno.test("a bean that is not critical only degrades the app, which recovers with it", async () => {
  const { t, start } = timed();
  const up = { Cache: false, Db: true };
  await using app = await start([
    t.bean("Cache", { critical: false, check: () => up.Cache }),
    t.bean("Db", { check: () => up.Db }),
  ]);
  assertEquals(brief(await app.health()), ["degraded", "Cache down", "Db up"]);
  up.Db = false;
  assertEquals((await app.health()).status, "down");
  up.Db = up.Cache = true;
  assertEquals(brief(await app.health()), ["up", "Cache up", "Db up"]);
});

Deno.test("the app is down unless it runs", async () => {
  const { t, start } = timed();
  const seen: string[] = [];
  const app = await start([
    t.service("Db", {
      start: (_self, _deps, { app }) => app.health().then(({ status }) => seen.push(status)),
    }),
  ]);
  for (const change of [() => {}, app.stop, app.start, () => app.stop(key("Db")), app.close]) {
    await change();
    seen.push((await app.health()).status);
  }
  assertEquals(seen, ["down", "up", "down", "down", "up", "down", "down"]);
});

Deno.test("checks run side by side, on built singletons only, with their value and deps", async () => {
  const { t, clock, start } = timed();
  const check = (
    self: { name: string },
    deps: object,
  ) => (t.log.push(`check ${self.name} ${Object.keys(deps)}`), clock.sleep(500));
  await using app = await start([
    t.bean("A", { check }),
    t.bean("B", { needs: ["A"], check }),
    t.bean("Lazy", { lazy: true, check }),
  ]);
  assertEquals([brief(await clock.through(app.health())), clock.now, t.of("check")], [
    ["up", "A up", "B up"],
    500,
    ["A ", "B A"],
  ]);
  await app.resolve(key("Lazy"));
  assertEquals((await clock.through(app.health())).checks.length, 3);
});

Deno.test("a thousand callers at once run each check once, and the next caller runs it again", async () => {
  const { t, start } = timed();
  await using app = await start(
    ["A", "B"].map((name) => t.bean(name, { check: () => idle().then(t.note(`check ${name}`)) })),
  );
  const all = await Promise.all(Array.from({ length: 1000 }, () => app.health()));
  assertEquals([t.of("check"), all.every(({ status }) => status === "up")], [["A", "B"], true]);
  await app.health();
  assertEquals(t.of("check").length, 4);
});

Deno.test("a hung check is not started again until it has ended", async () => {
  const { t, clock, start } = timed();
  const stuck = gate();
  await using app = await start([t.bean("Db", { check: () => (t.log.push("check Db"), stuck.wait()) })], {
    checkTimeout: 50,
  });
  for (const _ of [1, 2, 3]) assertEquals((await clock.through(app.health())).status, "down");
  assertEquals([t.of("check").length, clock.now], [1, 50]);
  stuck.open();
  await idle();
  assertEquals([(await app.health()).status, t.of("check").length], ["up", 2]);
});

for (const way of ["close", "replace"] as const) {
  Deno.test(`a ${way} signals a check in flight and awaits it, and none runs on a bean that is being released`, async () => {
    const { t, clock, start } = timed();
    const [checking, releasing] = [gate(), gate()];
    const app = await start([t.bean("Db", {
      check: (_self, _deps, { signal }) => (t.log.push("check Db"), aborted(signal).finally(checking.wait)),
      release: releasing.wait,
    })]);
    const health = app.health();
    const ending = way === "close" ? app.close() : app.replace(t.bean("Db"));
    await checking.reached;
    assertEquals([await isPending(ending), t.of("release")], [true, []]);
    checking.open();
    await releasing.reached;
    assertEquals((await health).status, "down");
    assertEquals([(await app.health()).checks, t.of("check")], [[], ["Db"]]);
    releasing.open();
    await ending;
    await app.close();
    assertEquals(clock.timers.size, 0);
  });
}

Deno.test("a hung check holds a close up for no longer than checkTimeout", async () => {
  const { t, clock, start } = timed();
  const app = await start([t.bean("Db", { check: hang })]);
  const health = app.health();
  await clock.through(app.close());
  assertEquals([(await health).status, clock.now, t.of("release")], ["down", 800, ["Db"]]);
});

Deno.test("what a check registers is cleaned up when it ends", async () => {
  const { t, start } = timed();
  await using app = await start([
    t.bean("Db", { check: (_self, _deps, { defer }) => defer(t.note("returned")) }),
  ]);
  await app.health();
  assert(t.log.includes("returned"));
});

Deno.test("an app's health is of its own beans, not of its parent's or its children's", async () => {
  const { t, start } = timed();
  await using app = await start([t.bean("Db", { check: () => true })]);
  const child = await app.child([t.bean("Tenant", { check: () => false })]);
  assertEquals([brief(await app.health()), brief(await child.health())], [["up", "Db up"], [
    "down",
    "Tenant down",
  ]]);
});

Deno.test("onEvent is told once each time that a bean goes down", async () => {
  const { t, start, told } = timed();
  let up = true;
  await using app = await start([t.bean("Db", { check: () => up })]);
  for (up of [true, false, false, true, false]) await app.health();
  assertEquals(told(), ["check Db", "check Db"]);
});

Deno.test("a check that never settles is cleaned up and tried again after releaseTimeout", async () => {
  const { t, clock, start } = timed();
  const check = (_self: unknown, _deps: unknown, { defer }: HookContext) => {
    defer(t.note("cleaned"));
    return t.log.push("check Db") && t.of("check").length === 1 ? hang() : true;
  };
  await using app = await start([t.bean("Db", { check })]);
  await clock.through(app.health());
  await clock.advance(29_999);
  assertEquals([(await app.health()).status, t.of("check").length], ["down", 1]);
  await clock.advance(1);
  assert(t.log.includes("cleaned"));
  assertEquals([(await app.health()).status, t.of("check").length], ["up", 2]);
});

Deno.test("a stopped bean that is not critical only degrades the app", async () => {
  const { t, start } = timed();
  await using app = await start([t.service("Worker", { critical: false })]);
  const seen = [];
  for (const change of [() => app.stop(key("Worker")), () => app.start(), () => app.stop()]) {
    await change();
    seen.push((await app.health()).status);
  }
  assertEquals(seen, ["degraded", "up", "down"]);
});

Deno.test("a job that ends is let go of, though a probe came while it ran", async () => {
  const { t, start } = timed();
  let scope!: Scope.Scope;
  const app = await start([
    t.bean("Jobs", { acquire: () => Effect.map(Effect.scope, (own) => scope = own), check() {} }),
  ]);
  const job = Effect.runSync(Effect.forkIn(Effect.yieldNow, scope));
  await app.health();
  await idle();
  // Had its finalizer been kept, the close would ask after it.
  let touched = false;
  Object.setPrototypeOf(
    job,
    new Proxy(Object.getPrototypeOf(job), { get: (...args) => (touched = true, Reflect.get(...args)) }),
  );
  await app.close();
  assert(!touched);
});
