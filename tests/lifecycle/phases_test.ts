import { assert, assertEquals, assertRejects } from "@std/assert";
import { App, ClosedError, CloseError, Phase, StartError } from "@beanpole/core";
import { aborted, gate, hang, isPending, key, summary, throws, Trace } from "../support/beans.ts";
import { idle, ManualClock } from "../support/clock.ts";

async function orders(t: Trace, ...args: Parameters<typeof App.layer>) {
  await (await App.start(args[0] as [], args[1])).close();
  return [t.of("start").join(" "), t.of("stop").join(" ")];
}

Deno.test("phases start from lowest to highest, and stop from highest to lowest", async () => {
  const t = new Trace();
  const beans = Object.entries({
    last: Phase.last,
    ten: 10,
    first: Phase.first,
    server: Phase.server,
    two: 2,
    minus: -1,
  })
    .map(([name, phase]) => t.service(name, { phase }));
  assertEquals(await orders(t, [...beans, t.service("default")]), [
    "first minus default two ten server last",
    "last server ten two default minus first",
  ]);
});

Deno.test("a phase ends before the next begins, and within it beans run concurrently", async () => {
  const t = new Trace();
  const [start, stop] = [gate(), gate()];
  const boot = App.start([
    t.service("A", { start: start.wait }),
    t.service("B", { start: start.wait }),
    t.service("C", { phase: 1, stop: stop.wait }),
    t.service("D", { phase: 1, stop: stop.wait }),
  ]);
  await idle();
  assertEquals(t.of("start"), ["A", "B"]);
  start.open();
  const closing = (await boot).close();
  await idle();
  assertEquals(t.of("stop"), ["D", "C"]);
  stop.open();
  await closing;
});

Deno.test("every bean is initialised before any starts, and stopped before any is released", async () => {
  const t = new Trace();
  await orders(t, [
    t.service("A", { phase: Phase.first, stop: idle }),
    t.bean("B", { init: () => idle().then(t.note("ready B")) }),
  ]);
  t.assertOrder("ready B", "start A", "stop A", "release B");
});

Deno.test("a dependency beats a phase", async () => {
  const t = new Trace();
  const beans = [
    t.service("C", { phase: 7 }),
    t.service("B", { phase: 2, needs: ["A"] }),
    t.service("A", { phase: 99 }),
  ];
  assertEquals(await orders(t, beans), ["A B C", "B A C"]);
  assertEquals(App.plan(beans).phases, [{ phase: 2, beans: ["A", "B"] }, { phase: 7, beans: ["C"] }]);
});

Deno.test("a dependency beats a phase through beans with no start or stop, whose own phase does not count", async () => {
  const t = new Trace();
  assertEquals(
    await orders(t, [
      t.service("C", { phase: 7 }),
      t.service("B", { phase: 2, needs: ["Between"] }),
      t.bean("Between", { phase: 1000, needs: ["A"] }),
      t.service("A", { phase: 99 }),
      t.service("D", { phase: 8 }),
      t.bean("Idle", { phase: -5, needs: ["D"] }),
      t.service("E", { phase: 500 }),
    ]),
    ["A B C D E", "E B A D C"],
  );
});

Deno.test("only what is starting pulls a need forward, and only what is running pushes a stop forward", async () => {
  const t = new Trace();
  assertEquals(
    await orders(t, [
      t.service("Manual", { phase: 1, autoStart: false, needs: ["A"] }),
      t.service("A", { phase: 9 }),
      t.service("B", { phase: 5, needs: ["Off"] }),
      t.service("Off", { phase: 99, autoStart: false }),
    ]),
    ["B A", "A B"],
  );
});

Deno.test("a need whose start was cut short is not running, and so does not move a stop", async () => {
  const t = new Trace();
  const app = await App.start([
    t.service("Manual", { phase: 9, autoStart: false, start: (_self, _deps, { signal }) => aborted(signal) }),
    t.service("Low", { needs: ["Manual"] }),
    t.service("High", { phase: 5 }),
  ]);
  await Promise.all([assertRejects(() => app.start(), ClosedError), app.close()]);
  assertEquals(t.of("stop"), ["High", "Low"]);
});

Deno.test("phaseOf is a policy for phases", async () => {
  const t = new Trace();
  const phaseOf = ({ name, phase }: { name: string; phase: number }) => name === "B" ? phase - 10 : undefined;
  assertEquals(await orders(t, [t.service("A"), t.service("B", { phase: 5 })], { phaseOf }), ["B A", "A B"]);
});

Deno.test("start and stop may each stand alone", async () => {
  const t = new Trace();
  assertEquals(await orders(t, [t.bean("Up", { start() {} }), t.bean("Down", { stop() {} })]), [
    "Up",
    "Down",
  ]);
});

Deno.test("a bean with only stop is not stopped if its turn never came", async () => {
  const t = new Trace();
  await assertRejects(() =>
    orders(t, [
      t.bean("Before", { phase: -1, stop() {} }),
      t.service("Bad", { start: throws("no") }),
      t.bean("After", { phase: 1, stop() {} }),
    ]), StartError);
  assertEquals(t.of("stop"), ["Before"]);
});

Deno.test("stopTimeout is for each phase, and may depend on it", async () => {
  const t = new Trace();
  const clock = new ManualClock();
  const app = await App.start(
    [
      t.service("A", { phase: 1, stop: hang }),
      t.service("B", { phase: 1, stop: hang }),
      t.service("C", { phase: 2, stop: hang }),
    ],
    { stopTimeout: (phase) => `${phase} seconds`, context: clock.context },
  );
  const error = await assertRejects(() => clock.through(app.close()), CloseError);
  assertEquals([summary(error.errors), clock.now], [["stop C", "stop B", "stop A"], 3000]);
});

Deno.test("autoStart: false waits for an explicit start, even if a started bean needs it", async () => {
  const t = new Trace();
  await using app = await App.start([
    t.service("Manual", { autoStart: false }),
    t.service("A", { needs: ["Manual"] }),
  ]);
  assertEquals([t.of("start"), app.isRunning(), app.isRunning(key("Manual"))], [["A"], true, false]);
  await app.start();
  assertEquals([t.of("start"), app.isRunning(key("Manual"))], [["A", "Manual"], true]);
});

Deno.test("stop and start are idempotent and repeatable, and release nothing", async () => {
  const t = new Trace();
  await using app = await App.start([t.service("A"), t.service("B", { needs: ["A"] })]);
  for (let round = 0; round < 3; round++) {
    t.take();
    await app.stop();
    await app.stop();
    assertEquals([app.state, app.isRunning()], ["stopped", false]);
    await app.start();
    await app.start();
    assertEquals([app.state, app.isRunning()], ["running", true]);
    assertEquals(t.log, ["stop B", "stop A", "start A", "start B"]);
  }
});

Deno.test("stopping a bean takes what needs it, and starting one takes what it needs", async () => {
  const t = new Trace();
  await using app = await App.start([
    t.service("A"),
    t.service("B", { needs: ["A"] }),
    t.service("C", { needs: ["B"] }),
    t.service("Other"),
  ]);
  t.take();
  await app.stop(key("A"));
  assertEquals([t.take(), app.isRunning(), app.isRunning(key("Other"))], [
    ["stop C", "stop B", "stop A"],
    false,
    true,
  ]);
  await app.start(key("B"));
  assertEquals([t.take(), app.isRunning()], [["start A", "start B"], false]);
  await app.start(key("C"));
  assert(app.isRunning());
});

Deno.test("overlapping starts and stops are queued", async () => {
  const t = new Trace();
  const stop = gate();
  await using app = await App.start([t.service("A", { stop: stop.wait })]);
  t.take();
  const calls = Promise.all([app.stop(), app.start(), app.stop()]);
  assert(await isPending(calls));
  assertEquals([t.log, app.state], [["stop A"], "stopping"]);
  stop.open();
  await calls;
  assertEquals([t.log, app.state], [["stop A", "start A", "stop A"], "stopped"]);
});

Deno.test("a failed start stops what it had started, and can be tried again", async () => {
  const t = new Trace();
  let broken = true;
  await using app = await App.start([
    t.service("Running"),
    t.service("A", { autoStart: false }),
    t.service("B", { autoStart: false, phase: 1, start: () => broken && Promise.reject("no") }),
  ]);
  t.take();
  await assertRejects(() => app.start(), StartError, `"B" failed in start`);
  assertEquals([t.take(), app.state, app.isRunning()], [["start A", "start B", "stop A"], "running", true]);
  broken = false;
  await app.start();
  assertEquals(t.take(), ["start A", "start B"]);
});

Deno.test("a failed stop is a CloseError, and the bean counts as stopped", async () => {
  const t = new Trace();
  const app = await App.start([t.service("A", { stop: throws("no") }), t.service("B", { phase: -1 })]);
  await assertRejects(() => app.stop(), CloseError, `"A" failed in stop`);
  await app.close();
  assertEquals(t.of("stop"), ["A", "B"]);
  await assertRejects(() => app.start(), ClosedError);
  await app.stop();
});
