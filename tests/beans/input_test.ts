import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import * as Duration from "effect/Duration";
import * as Layer from "effect/Layer";
import { App, Bean, Processor, StartError, WiringError } from "@beanpole/core";
import { serve } from "@beanpole/core/http";
import { key, type Loose, Trace } from "../support/beans.ts";

const js: Loose = { ...Bean, ...App, ...Processor, serve };
const acquire = () => 1;
const Db = key("Db");

Deno.test("a wrong spec is refused, naming the bean and the field", () => {
  const cases: [unknown, string][] = [
    [undefined, "expected an object of fields"],
    [{}, `"acquire" is required`],
    [{ acquire: 1 }, `"acquire" must be a function`],
    [{ acquire, destroy() {} }, `"destroy" is not a field. Did you mean "release"?`],
    [{ acquire, autostart: false }, `"autostart" is not a field. Did you mean "autoStart"?`],
    [
      { acquire, needs: { config: undefined } },
      `"needs" has an entry "config" that is undefined. An import cycle`,
    ],
    [{ acquire, needs: { config: Bean.value(Db, 1) } }, `"needs" has an entry "config" that must be a key`],
    [{ acquire, needs: [Db] }, `"needs" must be an object such as { db: Db }`],
    [{ acquire, phase: NaN }, `"phase" must be an integer, but is NaN`],
    [{ acquire, phase: 1.5 }, `"phase" must be an integer`],
    [{ acquire, release: true }, `"release" must be a function or false`],
    [{ acquire, lifetime: "request" }, `"lifetime" must be`],
  ];
  for (const [spec, problem] of cases) {
    assertThrows(() => js.make(Db, spec), TypeError, `Cannot define bean "Db": ${problem}`);
  }
});

Deno.test("the other constructors refuse wrong input too", () => {
  assertThrows(() => js.make("Db", { acquire }), TypeError, "must be a key made by Context.Service");
  assertThrows(() => js.value(undefined, 1), TypeError, "import cycle");
  assertThrows(() => js.input({}), TypeError, "must be a key");
  assertThrows(() => js.fromLayer(Db, { provides: [Db] }), TypeError, "must be a layer");
  assertThrows(() => js.fromLayer(Layer.empty, { provides: Db }), TypeError, `"provides" must be an array`);
  assertThrows(() => js.shared(Layer.empty), TypeError, "is not a bean, but a plain layer");
  assertThrows(() => js.shared(Bean.input(Db)), TypeError, "must be singleton");
  assertThrows(() => js.intercept({}), TypeError, `"around" is required`);
  assertThrows(() => js.serve(Db, { port: 0 }), TypeError, `"Db": "handler" is required`);
  assertThrows(() => js.serve(Db, { handler() {}, port: "80" }), TypeError, `"port" must be an integer`);
});

Deno.test("a wrong list or option is refused before anything runs", async () => {
  const t = new Trace();
  const good = t.service("Good");
  const cases: [unknown, unknown, string][] = [
    [good, {}, "the list of beans must be an array"],
    [[good, Db], {}, `index 1 that is not a bean, but the key "Db"`],
    [[good, { acquire }], {}, "index 1 that is not a bean"],
    [[good, undefined], {}, "index 1 that is undefined. An import cycle"],
    [[good], null, "expected an object of fields"],
    [[good], { stopTimeout: -1 }, `"stopTimeout" must be a duration of zero or more`],
    [[good], { releaseTimeout: "-5 seconds" }, `"releaseTimeout" must be a duration`],
    [[good], { closeTimeout: NaN }, `"closeTimeout" must be a duration`],
    [[good], { startTimeout: "soon" }, `"startTimeout" must be a duration`],
    [[good], { startTimeout: {} }, `"startTimeout" must be a duration`],
    [[good], { concurrency: 0 }, `"concurrency" must be a positive integer`],
    [[good], { timeout: 5 }, `"timeout" is not a field`],
    [[good], { signal: new AbortController() }, `"signal" must be an AbortSignal`],
    [[good], { processors: [{ after() {} }] }, `"after" is not a field`],
    [[good], { phaseOf: () => NaN }, `bean "Good": the result of "phaseOf" must be an integer`],
  ];
  for (const [beans, options, problem] of cases) {
    await assertRejects(() => js.start(beans, options), TypeError, problem);
  }
  assertEquals(t.log, []);
});

Deno.test("a duration is milliseconds or any Duration.Input, however long", async () => {
  const t = new Trace();
  for (const time of [5000, "5 seconds", Duration.minutes(1), { seconds: 5 }, 2 ** 40, Infinity] as const) {
    const release = () => new Promise((resolve) => setTimeout(resolve, 3));
    await (await App.start([t.bean("A", { release })], {
      startTimeout: time,
      releaseTimeout: time,
      closeTimeout: time,
    })).close();
  }
  assertEquals(t.of("release").length, 6);
});

Deno.test("wrong calls on a running app are refused, and leave it running", async () => {
  await using app: Loose = await App.start([Bean.value(Db, 1)]);
  assertThrows(() => app.get("Db"), TypeError, "must be a key");
  assertThrows(() => app.get(key("Other")), WiringError, `"Other": the app has no such bean`);
  assertThrows(() => app.on("close", () => {}), TypeError, `"closing"`);
  assertThrows(() => app.shutdown({ exitCode: 256 }), TypeError, `"exitCode"`);
  assertThrows(() => app.scope([1]), TypeError, "must be made by Bean.value");
  assertThrows(() => app.scope([Bean.value(Db, 2)]), WiringError, "is not an input");
  await assertRejects(() => app.withScope(), TypeError, "must be a function");
  await assertRejects(() => app.runPromise(() => 1), TypeError, "Cannot run an Effect");
  await assertRejects(() => app.replace(Db), TypeError, "is not a bean");
  assertEquals(app.state, "running");
});

Deno.test("misuse of ctx fails the step, and says how to do it", async () => {
  const t = new Trace();
  const misuses: [string, unknown, string][] = [
    ["use", Promise.resolve(), "Await it first"],
    ["defer", 1, "must be a function"],
    ["fork", Promise.resolve(), "Write fork((signal) => work(signal))"],
  ];
  for (const [member, argument, advice] of misuses) {
    const bean = t.bean("A", { init: (_self, _deps, ctx: Loose) => ctx[member](argument) });
    await assertRejects(() => App.start([bean]), StartError, advice);
  }
  assertEquals(t.of("release").length, 3);
});
