// Apps and layers as a program that is written in Effect sees them.

import { assert, assertEquals, assertMatch, assertStrictEquals } from "@std/assert";
import * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Layer from "effect/Layer";
import * as Logger from "effect/Logger";
import * as ManagedRuntime from "effect/ManagedRuntime";
import * as References from "effect/References";
import { HttpServer } from "effect/http/HttpServer";
import { App, Bean, CloseError } from "@beanpole/core";
import { gate, key, type Loose, type LooseApp, summary, throws, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";
import { defectOf, Logs } from "../support/effect.ts";

const boom = new Error("boom");

/** A database whose task fails when told to, and a server that is a plain layer and takes a while to stop. */
function service() {
  const t = new Trace();
  const [task, drain, serving] = [gate(), gate(), gate()];
  let app!: LooseApp;
  const db = t.service("Db", { start: (_self, _deps, ctx) => (app = ctx.app, ctx.fork(task.wait)) });
  const server = Layer.effectDiscard(Effect.acquireRelease(
    Effect.map(key("Db"), () => serving.open()),
    () => Effect.promise(() => drain.wait().then(t.note("drained"))),
  ));
  return { t, task, drain, db, server, serving: serving.wait(), app: () => app, logs: new Logs() };
}

const PROGRAMS: Record<string, (server: Loose, db: Loose) => Loose> = {
  "Layer.launch": (server, db) => Layer.launch(Layer.provide(server, App.layer([db]))),
  "Layer.launch of a list": (server, db) =>
    Layer.launch(Layer.provide(server, [App.layer([db]), Layer.empty])),
  "Effect.provide": (server, db) => Effect.provide(Layer.launch(server), App.layer([db])),
  "a bean alone": (server, db) => Layer.launch(Layer.provide(server, db)),
};

for (const [name, program] of Object.entries(PROGRAMS)) {
  Deno.test(`${name}: a failed task is logged at once, and ends the program before any bean stops`, async () => {
    const { t, task, drain, db, server, serving, logs } = service();
    const ended = logs.run(program(server, db));
    await serving;
    task.fail(boom);
    await idle();
    assertEquals(logs.entries.map(({ level, cause }) => [level, cause]), [["Error", boom]]);
    assertEquals(t.of("stop"), []);
    drain.open();
    const error = defectOf(await ended);
    assert(error instanceof CloseError && error.cause === boom);
    assertEquals([summary(error.errors), t.log.slice(3)], [["fork Db"], [
      "drained",
      "stop Db",
      "release Db",
    ]]);
  });
}

Deno.test("a shutdown ends the program too, with its cause or else as an interruption", async () => {
  for (const cause of [boom, undefined]) {
    const { task, drain, db, server, serving, logs, app } = service();
    const ended = logs.run(PROGRAMS["Layer.launch"](server, db));
    await serving;
    app().shutdown({ cause });
    for (const each of [task, drain]) each.open();
    const exit = await ended;
    assertStrictEquals(defectOf(exit), cause);
    assert(Exit.isFailure(exit));
    assertEquals(logs.entries.map(({ level }) => level), [cause ? "Error" : "Warn"]);
  }
});

Deno.test("a program that ends first is not interrupted later, and nothing is logged", async () => {
  const logs = new Logs();
  const program = Effect.provide(Effect.void, App.layer([new Trace().service("A")]));
  const exit = await logs.run(Effect.andThen(program, Effect.as(Effect.promise(idle), "went on")));
  assertEquals([exit, logs.entries], [Exit.succeed("went on"), []]);
});

Deno.test("a release that fails after an interruption is logged, since the defect may be dropped", async () => {
  const [logs, working] = [new Logs(), gate()];
  const layer = App.layer([new Trace().bean("A", { release: throws(boom) })]);
  const program = Effect.provide(Effect.promise(working.wait), layer);
  await logs.run(Effect.raceFirst(program, Effect.promise(() => working.reached)));
  assertEquals(logs.entries, [{ level: "Error", message: `"A" failed in release`, cause: boom }]);
});

Deno.test("a ManagedRuntime has no fiber to end, so the cause is logged and the close does not wait", async () => {
  const { t, task, db, logs } = service();
  const runtime = ManagedRuntime.make(Layer.provide(App.layer([db]), logs.layer));
  await runtime.context();
  task.fail(boom);
  await idle();
  assertEquals([logs.entries.map(({ cause }) => cause), t.of("release")], [[boom], ["Db"]]);
  assert(defectOf(await Effect.runPromiseExit(runtime.disposeEffect)) instanceof CloseError);
});

Deno.test("what the manual says to write for a ManagedRuntime closes the layers above the app", async () => {
  const { t, task, drain, db, server, logs, app } = service();
  const runtime = ManagedRuntime.make(
    Layer.provide(Layer.provide(server, App.layer([db])), logs.layer) as Loose,
  );
  await runtime.context();
  const disposed = gate();
  app().on("closing", () => void runtime.dispose().catch(disposed.open));
  task.fail(boom);
  drain.open();
  assert(await disposed.wait() instanceof CloseError && t.log.includes("drained"));
});

Deno.test("a scoped bean that is asked for outside a scope says what to write", async () => {
  const tx = Bean.define("tx", { lifetime: "scoped" });
  const error = defectOf(await Effect.runPromiseExit(Effect.provide(tx, App.layer([tx]))));
  assert(Context.isServiceNotFoundError(error));
  assertMatch(Cause.pretty(Cause.die(error)), /is scoped.*app\.scoped\(effect, \{ provides: \[tx\] \}\)/);
  assertEquals(JSON.stringify(tx), JSON.stringify(key("tx")));
});

const warningsOf = async (...beans: Loose[]) => {
  await using app = await App.start(beans as Bean<never>[]);
  return app.report().warnings.map(({ message }) => message);
};

Deno.test("Bean.fromLayer warns when it drops a logger, or another of Effect's settings", async () => {
  const level = Layer.succeed(References.MinimumLogLevel, "Debug");
  for (const layer of [Logger.layer([]), level]) {
    const warnings = await warningsOf(Bean.fromLayer(layer, { provides: [] }));
    assertMatch(warnings.join(), /put the layer itself in the app's list/);
    assertEquals(await warningsOf(layer), []);
  }
  const named = Layer.succeed(key("A"), 1);
  assertEquals(
    (await warningsOf(Bean.fromLayer(Layer.merge(named, level), { provides: [key("A")] }))).length,
    1,
  );
  assertEquals(await warningsOf(Bean.fromLayer(Layer.provide(named, level), { provides: [] })), []);
  assertEquals(await warningsOf(Bean.fromLayer(level, { provides: [References.MinimumLogLevel] })), []);
});

Deno.test("Effect's HTTP server in a listed layer gets a warning, which App.layer logs", async () => {
  const server = Layer.provide(Layer.empty, Layer.sync(HttpServer, () => ({}) as Loose));
  assertMatch((await warningsOf(server)).join(), /start: \(\) => Layer\.build/);
  assertEquals(await warningsOf(Bean.define("web", { start: () => Layer.build(server) })), []);
  const logs = new Logs();
  await logs.run(Effect.provide(Effect.void, App.layer([Bean.fromLayer(server, { provides: [] })])));
  assertMatch(
    logs.entries.map(({ level, message }) => `${level} ${message}`).join(),
    /^Warn .*Phase\.server/,
  );
});
