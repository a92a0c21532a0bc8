import { assert, assertEquals, assertRejects, assertStrictEquals } from "@std/assert";
import * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import * as Layer from "effect/Layer";
import * as ManagedRuntime from "effect/ManagedRuntime";
import { App, Bean, ClosedError, CloseError, StartError, WiringError } from "@beanpole/core";
import { aborted, hang, key, type Loose, summary, throws, Trace } from "../support/beans.ts";
import { idle, ManualClock } from "../support/clock.ts";
import { deno, fixture, importMap, project } from "../support/process.ts";

const boom = new Error("boom");
const use = (layer: Loose, effect: Loose = Effect.void) =>
  Effect.runPromiseExit<unknown, unknown>(Effect.provide(effect, layer) as Loose);
const causeOf = (exit: Exit.Exit<unknown, unknown>) =>
  exit._tag === "Failure" ? Cause.squash(exit.cause) : undefined;

/** A layer that knows nothing of Beanpole. */
const plain = (t: Trace, name: string) =>
  Layer.effect(
    key(name),
    Effect.acquireRelease(
      Effect.sync(() => (t.log.push(`acquire ${name}`), { name })),
      () => Effect.sync(t.note(`release ${name}`)),
    ),
  ) as Layer.Layer<Loose>;

Deno.test("a bean is a layer: built once, started when built, and stopped and released with its scope", async () => {
  const t = new Trace();
  const db = t.service("Db");
  const layer = Layer.mergeAll(Layer.provide(t.service("Jobs", { needs: ["Db"] }), db), db);
  assertEquals(await use(layer, Effect.map(key("Jobs"), (jobs) => jobs.Db.name)), Exit.succeed("Db"));
  assertEquals(t.log, [
    "acquire Db",
    "init Db",
    "start Db",
    "acquire Jobs",
    "init Jobs",
    "start Jobs",
    "stop Jobs",
    "release Jobs",
    "stop Db",
    "release Db",
  ]);
});

Deno.test("a bean works in a ManagedRuntime", async () => {
  const t = new Trace();
  const runtime = ManagedRuntime.make(t.service("A"));
  assertEquals(await runtime.runPromise(key("A")), { name: "A" });
  await runtime.dispose();
  assertEquals(t.log.slice(3), ["stop A", "release A"]);
});

Deno.test("as a layer, a typed failure stays typed, even when the release fails too", async () => {
  const t = new Trace();
  const bean = t.bean("A", { init: () => Effect.fail("typed"), release: throws(boom) });
  const caught = Effect.catch(
    Effect.provide(Effect.void, bean),
    (error) => Effect.succeed(`caught ${error}`),
  );
  assertEquals(await Effect.runPromise(caught), "caught typed");
  const exit = await use(bean);
  assert(exit._tag === "Failure" && Cause.pretty(exit.cause).includes("failed in release: boom"));
  const thrown = causeOf(await use(t.bean("B", { init: throws(boom) })));
  assert(thrown instanceof StartError && thrown.cause === boom);
  assertEquals(t.of("release"), ["A", "A", "B"]);
});

Deno.test("interrupting a layer's build aborts the bean and releases it", async () => {
  const t = new Trace();
  const fiber = Effect.runFork(
    Effect.provide(Effect.void, t.bean("A", { init: (_self, _deps, { signal }) => aborted(signal) })),
  );
  await idle();
  await Effect.runPromise(Fiber.interrupt(fiber));
  assertEquals(t.log, ["acquire A", "init A", "release A"]);
});

Deno.test("App.layer runs the phases, and requires what its list lacks", async () => {
  const t = new Trace();
  const app = App.layer([
    t.service("A", { phase: 2, needs: ["Outer"] }),
    t.service("B", { phase: 1 }),
    t.bean("Lazy", { lazy: true }),
  ]);
  const exit = await use(Layer.provide(app, plain(t, "Outer")), Effect.all([key("A"), key("Lazy")]));
  assertEquals(exit, Exit.succeed([{ name: "A", Outer: { name: "Outer" } }, { name: "Lazy" }]));
  t.assertOrder("acquire Outer", "start B", "start A", "stop A", "stop B", "release A", "release Outer");
});

Deno.test("App.layer's errors can be caught by their tags", async () => {
  const t = new Trace();
  const failing = Effect.provide(Effect.void, App.layer([t.bean("A", { init: throws(boom) })]));
  assertEquals(
    await Effect.runPromise(Effect.catchTag(failing, "StartError", ({ bean }) => Effect.succeed(bean))),
    "A",
  );
  const cyclic = Effect.provide(Effect.void, App.layer([t.bean("A", { needs: ["A"] })]));
  assertEquals(
    await Effect.runPromise(Effect.catchTag(cyclic, "WiringError", () => Effect.succeed("caught"))),
    "caught",
  );
  assert(causeOf(await use(App.layer([t.bean("A", { release: throws(boom) })]))) instanceof CloseError);
});

Deno.test("a plain layer in the list is built before the beans, and released after them", async () => {
  const t = new Trace();
  await (await App.start([t.bean("Free"), t.bean("A", { needs: ["Plain"] }), plain(t, "Plain")])).close();
  assertEquals([t.log[0], t.log.at(-1), t.log.length], ["acquire Plain", "release Plain", 8]);
});

Deno.test("the check for missing beans waits for a plain layer, which is then released", async () => {
  const t = new Trace();
  await assertRejects(
    () => App.start([t.bean("A", { needs: ["Absent"] }), plain(t, "Plain")]),
    WiringError,
    `"Absent" is missing`,
  );
  assertEquals(t.take(), ["acquire Plain", "release Plain"]);
  await assertRejects(
    () => App.start([t.bean("Plain"), plain(t, "Plain")]),
    WiringError,
    "two different beans",
  );
});

Deno.test("beans composed inside a plain layer join the app's phases", async () => {
  const t = new Trace();
  const composed = Layer.provideMerge(
    t.service("Inner", { phase: 5, needs: ["Hidden"] }),
    t.service("Hidden", { phase: 9 }),
  );
  const app = await App.start([composed, t.service("Early", { phase: 1 }), t.service("Late", { phase: 7 })]);
  await app.stop();
  await app.start();
  await app.close();
  assertEquals(t.of("start").slice(4), ["Early", "Hidden", "Inner", "Late"]);
  assertEquals(t.of("stop").slice(4), ["Inner", "Hidden", "Late", "Early"]);
  t.assertOrder("release Early", "release Inner", "release Hidden");
});

Deno.test("a bean that fails inside a plain layer is the one named, and is released", async () => {
  const t = new Trace();
  const composed = Layer.provide(t.bean("Inner", { needs: ["Base"], init: throws(boom) }), plain(t, "Base"));
  const error = await assertRejects(() => App.start([composed]), StartError);
  assertEquals([error.bean, error.step, error.cause, t.of("release")], ["Inner", "init", boom, [
    "Inner",
    "Base",
  ]]);
});

Deno.test("a hang inside a plain layer is left behind, and the rest of the layer is released", async () => {
  const t = new Trace();
  const clock = new ManualClock();
  const composed = Layer.provide(t.bean("Stuck", { needs: ["Base"], release: hang }), plain(t, "Base"));
  const app = await App.start([composed], { context: clock.context });
  const error = await assertRejects(() => clock.through(app.close()), CloseError);
  assertEquals([summary(error.errors), t.of("release"), clock.timers.size], [["release Stuck"], [
    "Stuck",
    "Base",
  ], 0]);
});

Deno.test("Bean.fromLayer puts any layer in its place in the graph, built once for all its keys", async () => {
  const t = new Trace();
  const layer = Layer.effectContext(Effect.acquireRelease(
    Effect.map(
      key("Config"),
      (config) => (t.log.push("open"), Context.make(key("Read"), config).pipe(Context.add(key("Write"), 2))),
    ),
    () => Effect.sync(t.note("close")),
  ));
  const both = Bean.fromLayer(layer, { provides: [key("Read"), key("Write")], needs: [key("Config")] });
  const app = await App.start([t.bean("User", { needs: ["Read", "Write"] }), both, t.bean("Config")]);
  assertEquals(app.get(key("User")), { name: "User", Read: { name: "Config" }, Write: 2 });
  await app.close();
  assertEquals(t.log.slice(2), [
    "open",
    "acquire User",
    "init User",
    "release User",
    "close",
    "release Config",
  ]);
});

Deno.test("Bean.fromLayer reports the layer's own failure, and a key that it lacks", async () => {
  const t = new Trace();
  const failing = Bean.fromLayer(
    Layer.provide(Layer.effect(key("A"), Effect.fail(boom)), plain(t, "Base")) as Layer.Layer<Loose>,
    { provides: [key("A")] },
  );
  assertStrictEquals((await assertRejects(() => App.start([failing]), StartError)).cause, boom);
  await assertRejects(
    () => App.start([Bean.fromLayer(plain(t, "A"), { provides: [key("B")] })]),
    StartError,
    "does not provide it",
  );
  assertEquals(t.of("release"), ["Base", "A"]);
});

Deno.test("an Effect from runPromise is interrupted before the beans are released", async () => {
  const t = new Trace();
  const app = await App.start([t.bean("A"), t.bean("Lazy", { lazy: true })]);
  await assertRejects(() => app.runPromise(Effect.fail(boom)), Error, "boom");
  await assertRejects(() => app.runPromise(key("Lazy")), WiringError, "has not been built yet");
  const job = app.runPromise(Effect.onInterrupt(Effect.never, () => Effect.sync(t.note("interrupted"))));
  await Promise.all([assertRejects(() => job, ClosedError), app.close()]);
  t.assertOrder("interrupted", "release A");
});

Deno.test("if Effect kept a scope's finalizers another way, an Effect hook would fail before it acquired", async () => {
  const map = importMap({ "effect/Scope": fixture("renamed_scope.ts"), "@beanpole/core": project("mod.ts") });
  const { code, stdout, stderr } = await deno([
    "eval",
    "--no-config",
    map,
    `
    import * as Effect from "effect/Effect";
    import * as Context from "effect/Context";
    import { App, Bean } from "@beanpole/core";
    await App.start([Bean.make(Context.Service("A"), { acquire: () => Effect.log("acquired") })]);
  `,
  ]).done;
  assertEquals([code, stdout], [1, ""]);
  assert(stderr.includes("keeps a scope's finalizers in an unknown way"), stderr);
});
