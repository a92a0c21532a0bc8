import { assert, assertEquals, assertRejects, assertStrictEquals } from "@std/assert";
import * as Effect from "effect/Effect";
import { App, ClosedError, CloseError, StartError } from "@beanpole/core";
import { aborted, gate, hang, STEPS, summary, throws, Trace } from "../support/beans.ts";
import { idle, ManualClock } from "../support/clock.ts";

const EVENTS = ["started", "stopped", "closing", "closed"] as const;

Deno.test("listeners are awaited at their places in the lifecycle", async () => {
  const t = new Trace();
  const app = await App.start([t.service("A", {
    init: (_self, _deps, { app }) => EVENTS.forEach((name) => app.on(name, () => idle().then(t.note(name)))),
  })]);
  await app.stop();
  await app.start();
  await app.close();
  assertEquals(t.log.slice(2), [
    "start A",
    "started",
    "stop A",
    "stopped",
    "start A",
    "started",
    "closing",
    "stop A",
    "release A",
    "closed",
  ]);
});

Deno.test("a disposed listener is not called", async () => {
  const t = new Trace();
  const app = await App.start([]);
  app.on("closing", t.note("kept"));
  {
    using _listener = app.on("closing", t.note("removed"));
  }
  await app.close();
  assertEquals(t.log, ["kept"]);
});

Deno.test("a listener that throws or hangs is reported, and the close goes on", async () => {
  const t = new Trace();
  const clock = new ManualClock();
  const app = await App.start([t.bean("A")], { context: clock.context });
  app.on("closing", hang);
  app.on("closing", throws("no"));
  app.on("closed", ({ errors }) => Effect.sync(t.note(`saw ${errors.length}`)));
  const error = await assertRejects(() => clock.through(app.close()), CloseError);
  assertEquals(summary(error.errors), ["listener closing", "listener closing"]);
  assertEquals(t.log.slice(2), ["release A", "saw 2"]);
});

Deno.test("a started listener that fails rolls the boot back", async () => {
  const t = new Trace();
  const bean = t.service("A", { init: (_self, _deps, { app }) => app.on("started", throws("no")) });
  await assertRejects(() => App.start([bean]), StartError, `a "started" listener failed: no`);
  assertEquals(t.log.slice(3), ["stop A", "release A"]);
});

for (const step of STEPS) {
  Deno.test(`shutdown is safe inside ${step}`, async () => {
    const t = new Trace();
    const cause = new Error("why");
    const hook = (...args: unknown[]) => (args.at(-1) as { app: App<unknown> }).app.shutdown({ cause });
    const run = App.start([t.service("A", { [step]: hook })]).then((app) => app.close());
    if (step === "stop" || step === "release") await run;
    else assertStrictEquals((await assertRejects(() => run, StartError)).cause, cause);
    assertEquals([t.of("release"), t.of("stop")], [["A"], t.of("start")]);
  });
}

Deno.test("shutdown returns at once, and the first code and cause stand", async () => {
  const app = await App.start([]);
  const closed = new Promise((resolve) =>
    app.on("closed", ({ exitCode, cause }) => resolve([exitCode, cause]))
  );
  app.shutdown({ exitCode: 3 });
  app.shutdown({ exitCode: 4, cause: "why" });
  assertEquals(app.state, "closing");
  assertEquals(await closed, [3, "why"]);
  await app.close();
});

Deno.test("onEvent sees each step begin and end, and cannot break the lifecycle", async () => {
  const t = new Trace();
  const seen: string[] = [];
  const app = await App.start([t.service("A", { release: throws("no") })], {
    onEvent(event) {
      if (event.type === "end") assert(event.duration >= 0);
      seen.push(`${event.type} ${event.step}${"cause" in event ? `: ${event.cause}` : ""}`);
      if (event.type === "begin") throw new Error("observer");
      return Promise.reject(new Error("observer"));
    },
  });
  assertEquals((await assertRejects(() => app.close(), CloseError)).errors.length, 1);
  assertEquals(seen, [
    ...["acquire", "init", "start", "stop"].flatMap((step) => [`begin ${step}`, `end ${step}`]),
    "begin release",
    "end release: no",
  ]);
});

for (const [style, sleep] of Object.entries({ promise: aborted, Effect: () => Effect.never })) {
  Deno.test(`a close aborts a "started" listener that sleeps as a ${style}, which is no failure`, async () => {
    const [clock, listening] = [new ManualClock(), gate()];
    const app = await App.start([new Trace().service("A")], { context: clock.context });
    await app.stop();
    app.on("started", ({ signal }) => (listening.wait(), sleep(signal)));
    const starting = assertRejects(() => app.start(), ClosedError);
    await listening.reached;
    await clock.through(Promise.all([starting, app.close()]));
    assertEquals(clock.now, 0);
  });
}

Deno.test('a close lets a "stopped" listener finish its cleanup', async () => {
  const [clock, listening] = [new ManualClock(), gate()];
  const app = await App.start([new Trace().service("A")], { context: clock.context });
  let wasAborted: boolean | undefined;
  app.on("stopped", ({ signal }) => {
    listening.wait();
    return Effect.map(Effect.sleep(100), () => void (wasAborted = signal.aborted));
  });
  const stopping = app.stop();
  await listening.reached;
  await clock.through(Promise.all([stopping, app.close()]));
  assertEquals([wasAborted, clock.now], [false, 100]);
});

Deno.test("closeTimeout still ends the wait for a started listener that ignores its signal", async () => {
  const [clock, listening] = [new ManualClock(), gate()];
  const app = await App.start([], { context: clock.context, closeTimeout: 50 });
  await app.stop();
  app.on("started", listening.wait);
  const starting = assertRejects(() => app.start(), ClosedError);
  await listening.reached;
  await clock.through(Promise.all([starting, assertRejects(() => app.close(), CloseError, "closeTimeout")]));
  assertEquals(clock.now, 50);
});
