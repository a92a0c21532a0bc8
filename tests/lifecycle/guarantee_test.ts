import {
  assert,
  assertEquals,
  assertRejects,
  assertStrictEquals,
  assertStringIncludes,
  assertThrows,
} from "@std/assert";
import * as Effect from "effect/Effect";
import { App, ClosedError, CloseError, StartError, type StepEvent, WiringError } from "@beanpole/core";
import {
  aborted,
  gate,
  hang,
  isPending,
  key,
  type LooseApp,
  summary,
  throws,
  Trace,
} from "../support/beans.ts";
import { idle, ManualClock } from "../support/clock.ts";

const boom = new Error("boom");

Deno.test("wrong wiring is a WiringError with every problem, before any hook runs", async () => {
  const t = new Trace();
  const error = await assertRejects(() =>
    App.start([
      t.bean("Fine"),
      t.bean("User", { needs: ["Absent"] }),
      t.bean("A", { needs: ["B"] }),
      t.bean("B", { needs: ["A"] }),
      t.bean("Twice"),
      t.bean("Twice"),
      t.bean("Tx", { lifetime: "scoped" }),
      t.bean("Via", { lifetime: "transient", needs: ["Tx"] }),
      t.bean("Captor", { needs: ["Via"] }),
    ]), WiringError);
  assertEquals(error.problems.length, 4);
  assertStringIncludes(error.message, `"Absent" is missing, and is needed by "User"`);
  assertStringIncludes(error.message, "A -> B -> A");
  assertStringIncludes(error.message, `two different beans for "Twice"`);
  assertStringIncludes(error.message, `singleton "Captor" needs scoped "Tx" through "Via"`);
  assertEquals(t.log, []);
});

Deno.test("the same bean listed twice is one bean", async () => {
  const t = new Trace();
  const a = t.bean("A");
  await (await App.start([a, a])).close();
  assertEquals(t.log, ["acquire A", "init A", "release A"]);
});

Deno.test("acquire throws: what it registered is cleaned up, and release does not run", async () => {
  const t = new Trace();
  const a = t.bean("A", {
    needs: ["Base"],
    acquire(_, { defer }) {
      defer(t.note("cleanup A"));
      throw boom;
    },
  });
  const error = await assertRejects(() => App.start([a, t.bean("Base")]), StartError);
  assertEquals([error.bean, error.step, error.suppressed], ["A", "acquire", []]);
  assertStrictEquals(error.cause, boom);
  assertEquals(t.log, ["acquire Base", "init Base", "acquire A", "cleanup A", "release Base"]);
});

Deno.test("init throws: what it registered is cleaned up, and release runs", async () => {
  const t = new Trace();
  const a = t.bean("A", {
    acquire: (_, { defer }) => defer(t.note("acquire's cleanup")),
    init(_self, _deps, { defer }) {
      defer(t.note("init's cleanup"));
      throw boom;
    },
  });
  const error = await assertRejects(() => App.start([a, t.bean("User", { needs: ["A"] })]), StartError);
  assertEquals(error.message, `Cannot start the app: "A" failed in init: boom\n"A" is needed by "User"`);
  assertEquals(t.log, ["acquire A", "init A", "init's cleanup", "release A", "acquire's cleanup"]);
});

Deno.test("start throws: its cleanups run, its stop does not, and all stop before any release", async () => {
  const t = new Trace();
  const bad = t.service("Bad", {
    phase: 1,
    start(_self, _deps, { defer }) {
      defer(t.note("cleanup Bad"));
      throw boom;
    },
  });
  const beans = [t.service("Early"), bad, t.service("Late", { phase: 2 })];
  const error = await assertRejects(() => App.start(beans, { concurrency: 1 }), StartError);
  assertEquals([error.bean, error.step], ["Bad", "start"]);
  assertEquals(t.log.slice(6), [
    "start Early",
    "start Bad",
    "cleanup Bad",
    "stop Early",
    "release Late",
    "release Bad",
    "release Early",
  ]);
});

Deno.test("a sibling fails: running steps are aborted and awaited, and no new one begins", async () => {
  const t = new Trace();
  const [slow, bad] = [gate(), gate()];
  let signal!: AbortSignal;
  const boot = App.start([
    t.bean("Slow", { acquire: (_, ctx) => (signal = ctx.signal, slow.wait()) }),
    t.bean("Echo", { init: (_self, _deps, { signal }) => aborted(signal) }),
    t.bean("Bad", { init: bad.wait }),
    t.bean("Next", { needs: ["Slow"] }),
  ]);
  await bad.reached;
  bad.fail(boom);
  assert(await isPending(boot));
  assert(signal.aborted);
  assertEquals(t.of("release"), []);
  slow.open({});
  const error = await assertRejects(() => boot, StartError);
  assertStrictEquals(error.cause, boom);
  assertEquals(error.suppressed, []);
  assertEquals(t.of("init").sort(), ["Bad", "Echo"]);
  assertEquals(t.of("release").sort(), ["Bad", "Echo", "Slow"]);
});

Deno.test("an aborted boot rolls back with the signal's reason", async () => {
  const t = new Trace();
  const controller = new AbortController();
  const beans = [
    t.bean("A"),
    t.bean("B", { needs: ["A"], init: (_self, _deps, { signal }) => aborted(signal) }),
  ];
  const boot = App.start(beans, { signal: controller.signal });
  await idle();
  controller.abort(boom);
  const error = await assertRejects(() => boot, StartError);
  assertEquals([error.bean, error.step, error.cause], ["B", "init", boom]);
  assertEquals(t.of("release"), ["B", "A"]);

  t.take();
  await assertRejects(() => App.start(beans, { signal: controller.signal }), StartError, "boom");
  assertEquals(t.log, []);
});

Deno.test("the signal has no effect once the boot is over", async () => {
  const controller = new AbortController();
  await using app = await App.start([new Trace().service("A")], { signal: controller.signal });
  controller.abort();
  await idle();
  assertEquals(app.state, "running");
});

Deno.test("a boot that times out gives its rollback a fresh budget", async () => {
  const t = new Trace();
  const clock = new ManualClock();
  const boot = App.start([
    t.bean("A", {
      release: (_self, _deps, { signal }) => clock.sleep(90).then(t.note(`done ${signal.aborted}`)),
    }),
    t.bean("B", { needs: ["A"], acquire: (_, { signal }) => aborted(signal) }),
  ], { startTimeout: "1 second", releaseTimeout: 100, context: clock.context });
  const error = await assertRejects(() => clock.through(boot), StartError, "startTimeout (1000 ms)");
  assertEquals([error.bean, error.step, error.suppressed], ["B", "acquire", []]);
  assertEquals([t.log.at(-1), clock.now], ["done false", 1090]);
});

Deno.test("a step that settles after it was given up on is released on arrival", async () => {
  const t = new Trace();
  const clock = new ManualClock();
  const [value, rejection] = [gate(), gate()];
  const events: StepEvent[] = [];
  const boot = App.start([
    t.bean("Value", { acquire: value.wait, release: (self) => t.log.push(`got ${self}`) }),
    t.bean("Rejection", { acquire: rejection.wait }),
  ], { startTimeout: 10, context: clock.context, onEvent: (event) => events.push(event) });
  const error = await assertRejects(() => clock.through(boot), StartError);
  assertEquals(summary(error.suppressed), ["acquire Value", "acquire Rejection"]);
  t.take();
  value.open("late");
  rejection.fail(boom);
  await idle();
  assertEquals(t.log, ["release Value", "got late"]);
  assertEquals(events.at(-1), { type: "error", bean: "Rejection", step: "acquire", cause: boom });
});

Deno.test("a start that succeeds after it was given up on is stopped on arrival", async () => {
  const t = new Trace();
  const clock = new ManualClock();
  const start = gate();
  const boot = App.start([t.service("A", { start: start.wait })], {
    startTimeout: 10,
    context: clock.context,
  });
  await assertRejects(() => clock.through(boot), StartError);
  assertEquals(t.of("stop"), []);
  start.open();
  await idle();
  assertEquals(t.of("stop"), ["A"]);
});

Deno.test("a cleanup throws: all the others run, and every error is reported", async () => {
  const t = new Trace();
  const app = await App.start([
    t.service("A", { stop: throws("stop"), release: throws("release A") }),
    t.bean("B", {
      needs: ["A"],
      init: (_self, _deps, { defer }) => defer(() => Promise.reject("deferred")),
      release: () => Effect.fail("release B"),
    }),
  ]);
  const error = await assertRejects(() => app.close(), CloseError);
  assertEquals(error.errors, [
    { bean: "A", step: "stop", cause: "stop" },
    { bean: "B", step: "release", cause: "deferred" },
    { bean: "B", step: "release", cause: "release B" },
    { bean: "A", step: "release", cause: "release A" },
  ]);
  assertEquals(app.state, "closed");
});

Deno.test("a cleanup that throws in a rollback is suppressed, and never hides the cause", async () => {
  const t = new Trace();
  const error = await assertRejects(
    () => App.start([t.bean("A", { init: throws(boom), release: throws("also") })]),
    StartError,
    `"A" failed in release: also`,
  );
  assertStrictEquals(error.cause, boom);
  assertEquals(error.suppressed, [{ bean: "A", step: "release", cause: "also" }]);
});

for (
  const [style, stuck] of Object.entries({
    promise: hang,
    Effect: () => Effect.uninterruptible(Effect.never),
  })
) {
  for (const step of ["stop", "release"]) {
    Deno.test(`a ${step} hangs (${style}): it is aborted, named and left behind, and the rest go on`, async () => {
      const t = new Trace();
      const clock = new ManualClock();
      let signal!: AbortSignal;
      const app = await App.start([
        t.service("Base", { [step]: () => clock.sleep(10).then(t.note("finished Base")) }),
        t.service("Stuck", {
          needs: ["Base"],
          [step]: (
            _self: unknown,
            _deps: unknown,
            ctx: { signal: AbortSignal },
          ) => (signal = ctx.signal, stuck()),
        }),
      ], { context: clock.context });
      const closing = app.close();
      await clock.advance(29_999);
      assert(!signal.aborted && await isPending(closing));
      const error = await assertRejects(
        () => clock.through(closing),
        CloseError,
        `${step}Timeout (30000 ms)`,
      );
      assert(signal.aborted);
      assertEquals(summary(error.errors), [`${step} Stuck`]);
      assertEquals([t.of("finished"), t.of("release")], [["Base"], ["Stuck", "Base"]]);
      assertEquals([clock.now, clock.timers.size], [30_010, 0]);
    });
  }
}

Deno.test("a hung finalizer does not cost the bean's other cleanups their turn", async () => {
  const t = new Trace();
  const clock = new ManualClock();
  const acquire = () =>
    Effect.andThen(
      Effect.addFinalizer(() => Effect.sync(t.note("first finalizer"))),
      Effect.addFinalizer(() => Effect.uninterruptible(Effect.never)),
    );
  const app = await App.start([t.bean("A", { acquire })], { context: clock.context });
  await assertRejects(() => clock.through(app.close()), CloseError);
  assertEquals(t.log.at(-1), "first finalizer");
});

Deno.test("past closeTimeout the remaining cleanups are called in order, but not waited for", async () => {
  const t = new Trace();
  const clock = new ManualClock();
  const app = await App.start([
    t.bean("A"),
    t.bean("B", { needs: ["A"], release: hang }),
    t.service("C", { needs: ["B"], stop: hang, release: hang }),
  ], { closeTimeout: 50, context: clock.context });
  const error = await assertRejects(() => clock.through(app.close()), CloseError, "closeTimeout (50 ms)");
  assertEquals(summary(error.errors), ["stop C", "release C", "release B"]);
  assertEquals([t.of("release"), clock.now, clock.timers.size], [["C", "B", "A"], 50, 0]);
});

Deno.test("close called twice is one teardown, and every caller gets its outcome", async () => {
  const t = new Trace();
  const release = gate();
  const app = await App.start([t.bean("A", { release: release.wait })]);
  const first = app.close();
  await release.reached;
  const second = app[Symbol.asyncDispose]() as Promise<void>;
  assert(await isPending(first) && await isPending(second));
  release.fail(boom);
  const errors = await Promise.all([first, second, app.close()].map((each) => assertRejects(() => each)));
  assertEquals(new Set([...errors, await assertRejects(() => app.close())]).size, 1);
  assertEquals(t.of("release"), ["A"]);
});

Deno.test("close during a boot, a start or a stop is one teardown", async () => {
  const t = new Trace();
  let handle!: LooseApp;
  const boot = App.start([
    t.bean("A", { init: (_self, _deps, { app, signal }) => (handle = app, aborted(signal)) }),
  ]);
  const failed = assertRejects(() => boot, StartError, "asked to close");
  await handle.close();
  await failed;
  assertEquals(t.take(), ["acquire A", "init A", "release A"]);

  const manual = t.service("B", { autoStart: false, start: (_self, _deps, { signal }) => aborted(signal) });
  const starter = await App.start([manual]);
  const starting = assertRejects(() => starter.start(), ClosedError);
  await idle();
  await Promise.all([starter.close(), starting]);
  assertEquals(t.take(), ["acquire B", "init B", "start B", "release B"]);

  const stop = gate();
  const stopper = await App.start([t.service("C", { stop: stop.wait })]);
  const calls = Promise.all([stopper.stop(), stopper.close()]);
  assert(await isPending(calls));
  assertEquals(t.of("release"), []);
  stop.open();
  await calls;
  assertEquals(t.log.slice(3), ["stop C", "release C"]);
});

Deno.test("once release has begun, get gives the same instance, and building is a ClosedError", async () => {
  const t = new Trace();
  const release = gate();
  const app = await App.start([
    t.bean("Db"),
    t.bean("A", { needs: ["Db"], release: release.wait }),
    t.bean("Lazy", { lazy: true }),
  ]);
  const db = app.get(key("Db"));
  const closing = app.close();
  await release.reached;
  assertStrictEquals(app.get(key("Db")), db);
  await assertRejects(() => app.resolve(key("Lazy")), ClosedError, `"Lazy"`);
  assertThrows(() => app.scope(), ClosedError);
  release.open();
  await closing;
  assertThrows(() => app.get(key("Db")), ClosedError, `"Db"`);
});

Deno.test("while beans are only stopping, lazy beans and scopes still work", async () => {
  const t = new Trace();
  const app = await App.start([
    t.service("A", {
      async stop(_self, _deps, { app }) {
        await app.resolve(key("Lazy"));
        await app.withScope((scope) => scope.resolve(key("Tx")));
      },
    }),
    t.bean("Lazy", { lazy: true }),
    t.bean("Tx", { lifetime: "scoped" }),
  ]);
  await app.close();
  assertEquals(t.of("release").sort(), ["A", "Lazy", "Tx"]);
});

Deno.test("after a close no timer of the library is left, on the real clock", async () => {
  const t = new Trace();
  const app = await App.start([t.service("A", { stop: idle, release: idle })], {
    startTimeout: "1 hour",
    closeTimeout: "1 hour",
  });
  app.on("closing", idle);
  await app.close();
  // The op sanitizer fails this test if one of the five timers is still there.
  assertEquals(app.state, "closed");
});

Deno.test("independent beans run side by side, each as soon as it can", async () => {
  const t = new Trace();
  const [up, down] = [gate(), gate()];
  const boot = App.start([
    t.bean("Slow", { init: up.wait }),
    t.bean("Slower", { needs: ["Slow"], release: down.wait }),
    t.bean("A"),
    t.bean("B", { needs: ["A"] }),
    t.bean("C", { needs: ["B"] }),
  ]);
  await idle();
  assertEquals(t.of("init").sort(), ["A", "B", "C", "Slow"]);
  up.open();
  const closing = (await boot).close();
  await idle();
  assertEquals(t.of("release").filter((name) => name !== "Slower"), ["C", "B", "A"]);
  down.open();
  await closing;
  assertEquals(t.log.at(-1), "release Slow");
});

Deno.test("concurrency limits the steps at once, and 1 goes by the list", async () => {
  const t = new Trace();
  let [now, most] = [0, 0];
  const init = async () => {
    most = Math.max(most, ++now);
    await idle();
    now--;
  };
  const beans = [
    t.bean("C", { init }),
    t.bean("A", { init, needs: ["D"] }),
    t.bean("B", { init }),
    t.bean("D", { init }),
  ];
  await (await App.start(beans, { concurrency: 1 })).close();
  assertEquals([most, t.of("init"), t.of("release")], [1, ["C", "B", "D", "A"], ["B", "A", "D", "C"]]);
  await (await App.start(beans, { concurrency: 2 })).close();
  assertEquals(most, 2);
});

for (
  const [style, hook] of Object.entries({
    plain: () => {},
    promise: () => Promise.resolve(),
    Effect: () => Effect.void,
  })
) {
  Deno.test(`a chain 20,000 deep boots, restarts, closes and rolls back (${style})`, async () => {
    const t = new Trace();
    const names = Array.from({ length: 20_000 }, (_, index) => `b${index}`);
    const spec = { acquire: hook, init: hook, start: hook, stop: hook, release: hook };
    const beans = names.map((name, index) =>
      t.service(name, { ...spec, needs: index ? [names[index - 1]] : [] })
    );
    const app = await App.start(beans.toReversed());
    await app.stop(key("b0"));
    await app.start(key("b19999"));
    assertEquals(app.report().criticalPath.length, 20_000);
    await app.close();
    assertEquals(t.of("start"), [...names, ...names]);
    assertEquals(t.of("release"), names.toReversed());
    t.take();
    await assertRejects(
      () => App.start([...beans, t.bean("Top", { needs: ["b19999"], acquire: throws(boom) })]),
      StartError,
    );
    assertEquals(t.of("release"), names.toReversed());
  });
}
