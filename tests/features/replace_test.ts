import { assert, assertEquals, assertRejects } from "@std/assert";
import { App, Bean, ClosedError, StartError, WiringError } from "@beanpole/core";
import { aborted, gate, isPending, key, type LooseApp, throws, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

Deno.test("replace reaches lazy dependents, children and open scopes, and keeps a stopped app stopped", async () => {
  const t = new Trace();
  const needs = ["Db"];
  await using app = await App.start([
    Bean.value(key("Db"), 1),
    t.service("Api", { needs }),
    t.bean("Built", { needs, lazy: true }),
    t.bean("Unbuilt", { needs, lazy: true }),
    t.bean("Tx", { needs, lifetime: "scoped" }),
  ]);
  const child = await app.child([t.bean("Plugin", { needs })]);
  const scope = app.scope();
  await Promise.all([app.resolve(key("Built")), scope.resolve(key("Tx")), app.stop()]);
  t.take();
  await app.replace(Bean.value(key("Db"), 2));
  assertEquals([t.of("release").sort(), t.of("acquire").sort(), t.of("start")], [
    ["Api", "Built", "Plugin", "Tx"],
    ["Api", "Built", "Plugin"],
    [],
  ]);
  assertEquals([child.get(key("Plugin")).Db, (await scope.resolve(key("Tx"))).Db], [2, 2]);
});

Deno.test("replace checks the wiring before it touches anything", async () => {
  const t = new Trace();
  await using app = await App.start([t.service("A"), t.service("B", { needs: ["A"] })]);
  t.take();
  await assertRejects(() => app.replace(t.bean("A", { needs: ["B"] })), WiringError, "cycle");
  await assertRejects(() => app.replace(t.bean("A", { needs: ["Absent"] })), WiringError, "missing");
  await assertRejects(() => app.replace(t.bean("C")), WiringError, "not one of this app's own beans");
  await assertRejects(() => app.replace(t.bean("B", { lifetime: "scoped" })), WiringError, "must be too");
  assertEquals(t.log, []);
});

Deno.test("if the old definition cannot be brought back either, the app shuts down", async () => {
  const t = new Trace();
  let builds = 0;
  const app = await App.start([
    t.bean("A", { init: () => builds++ > 0 && Promise.reject("old") }),
    t.bean("Other"),
  ]);
  const error = await assertRejects(() => app.replace(t.bean("A", { init: throws("new") })), StartError);
  await idle();
  assertEquals([error.cause, error.suppressed[0].cause, app.state], ["new", "old", "closed"]);
  assertEquals(t.of("release"), ["A", "A", "A", "Other"]);
});

Deno.test("replace waits for work that holds the old bean, and new work gets the new one", async () => {
  const t = new Trace();
  const work = gate();
  await using app = await App.start([t.bean("Db", { acquire: () => "old" })]);
  const early = app.withScope((scope) =>
    scope.resolve(key("Db")).then(work.wait).then(() => scope.resolve(key("Db")))
  );
  await work.reached;
  const swap = app.replace(t.bean("Db", { acquire: () => "new" }));
  assert(await isPending(swap));
  const late = app.withScope((scope) => scope.resolve(key("Db")));
  assertEquals([await isPending(late), t.of("release")], [true, []]);
  work.open();
  assertEquals(await Promise.all([early, late, swap]), ["old", "new", undefined]);
});

Deno.test("replace may be called from a scope that uses the bean", async () => {
  await using app = await App.start([Bean.value(key("Db"), "old")]);
  const seen = await app.withScope(async (scope) => {
    const before = await scope.resolve(key("Db"));
    await app.replace(Bean.value(key("Db"), "new"));
    return [before, await scope.resolve(key("Db"))];
  });
  assertEquals(seen, ["old", "new"]);
});

Deno.test("a close during replace does not bring the old bean back", async () => {
  const t = new Trace();
  const app = await App.start([t.bean("A")]);
  const swap = assertRejects(
    () => app.replace(t.bean("A", { init: (_self, _deps, { signal }) => aborted(signal) })),
    ClosedError,
  );
  await idle();
  await Promise.all([swap, app.close()]);
  assertEquals([t.of("acquire"), t.of("release")], [["A", "A"], ["A", "A"]]);
});

Deno.test("work that was waiting for a bean keeps it when a replace is queued behind the boot", async () => {
  const t = new Trace();
  const [init, work] = [gate(), gate()];
  let app!: LooseApp;
  const boot = App.start([t.bean("Db", { init: (_self, _deps, ctx) => (app = ctx.app, init.wait()) })]);
  const calls = Promise.all([
    app.replace(t.bean("Db")),
    app.withScope((scope) => scope.resolve(key("Db")).then(work.wait)),
  ]);
  init.open();
  await boot;
  assertEquals([await isPending(calls), t.of("release")], [true, []]);
  work.open();
  await calls;
  await app.close();
});

Deno.test("a bean is swapped while the app runs, and a failed swap leaves a working app", async () => {
  const t = new Trace();
  await using app = await App.start([
    t.service("Base"),
    t.service("Db", { needs: ["Base"], acquire: () => 1 }),
    t.service("Api", { needs: ["Db"] }),
    t.service("Other"),
  ]);
  t.take();
  await app.replace(t.service("Db", { needs: ["Base"], acquire: () => 2 }));
  assertEquals(t.take(), [
    "stop Api",
    "stop Db",
    "release Api",
    "release Db",
    "acquire Db",
    "init Db",
    "acquire Api",
    "init Api",
    "start Db",
    "start Api",
  ]);
  assertEquals(app.get(key("Api")).Db, 2);

  for (const step of ["acquire", "init", "start"]) {
    const error = await assertRejects(
      () => app.replace(t.service("Db", { acquire: () => 3, [step]: throws("no") })),
      StartError,
    );
    assertEquals([error.bean, error.step, app.get(key("Api")).Db, app.isRunning()], ["Db", step, 2, true]);
    assertEquals(t.of("release").length, t.of("acquire").length - (step === "acquire" ? 1 : 0));
    assertEquals(t.take().filter((line) => /Base|Other/.test(line)), []);
  }
});
