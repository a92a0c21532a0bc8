import { assert, assertEquals, assertRejects, assertStringIncludes, assertThrows } from "@std/assert";
import * as Schedule from "effect/Schedule";
import { App, Bean, ClosedError, StartError } from "@beanpole/core";
import { failing, timed } from "../support/app.ts";
import { hang, isPending, key, type Loose, throws } from "../support/beans.ts";

const EACH_SECOND = Schedule.spaced(1000);

Deno.test("a failed try is rolled back whole before the next, and its needs are left alone", async () => {
  const { t, clock, start, told } = timed();
  const db = t.bean("Db", {
    needs: ["Config"],
    acquire: (_, { defer }) => (defer(t.note("deferred")), {}),
    init: failing(2),
    retry: { times: 2, delay: 100 },
  });
  await using app = await clock.through(start([t.bean("Config"), db, t.bean("Api", { needs: ["Db"] })]));
  const failed = ["acquire Db", "init Db", "release Db", "deferred"];
  assertEquals(t.log.slice(2), [...failed, ...failed, "acquire Db", "init Db", "acquire Api", "init Api"]);
  assertEquals([told(), app.report().beans[1].tries, app.report().beans[1].state], [
    ["init Db", "init Db"],
    3,
    "ready",
  ]);
  assertStringIncludes(String(app.report()), "ready, 3 tries");
});

Deno.test("the delay doubles, with jitter, up to 30 s", async () => {
  const { t, clock, start } = timed();
  const times: number[] = [];
  const db = t.bean("Db", {
    acquire: () => (times.push(clock.now), throws("no")()),
    retry: { times: 40, delay: "1 second" },
  });
  await assertRejects(() => clock.through(start([db])));
  const shares = times.slice(1).map((time, index) =>
    (time - times[index]) / Math.min(30_000, 1000 * 2 ** index)
  );
  assertEquals(shares.length, 40);
  assert(
    shares.every((share, index) => share >= 0.799 && share <= (index < 5 ? 1.201 : 1.0001)),
    String(shares),
  );
  assert(new Set(shares).size > 5, "there is no jitter");
});

Deno.test("when the policy runs out the boot fails with the last cause, and only the others were told", async () => {
  for (const times of [0, 2]) {
    const { t, clock, start, errors } = timed();
    const db = t.bean("Db", { init: failing(9), retry: { times, delay: 100 } });
    const error = await assertRejects(
      () => clock.through(start([db])),
      StartError,
      `in init: failure ${times + 1}`,
    );
    assertEquals([errors.length, error.suppressed, t.of("release").length, clock.timers.size], [
      times,
      [],
      times + 1,
      0,
    ]);
  }
});

Deno.test("a Schedule is a policy, and its input is the failure", async () => {
  const { t, clock, start } = timed();
  const retry = Schedule.while(EACH_SECOND, ({ input }: Loose) => input.message !== "failure 3");
  await assertRejects(
    () => clock.through(start([t.bean("Db", { init: failing(9), retry })])),
    StartError,
    "failure 3",
  );
  assertEquals(clock.now, 2000);
});

Deno.test("start is not retried, and when is asked only once", async () => {
  const { t, clock, start } = timed();
  const db = t.service("Db", {
    when: () => t.log.push("when Db") > 0,
    init: failing(1),
    start: throws("no"),
    retry: EACH_SECOND,
  });
  await assertRejects(() => clock.through(start([db])), StartError, "failed in start");
  assertEquals([t.of("when"), t.of("start")], [["Db"], ["Db"]]);
});

Deno.test("a rollback that fails or hangs is told, and the next try still comes", async () => {
  for (const release of [throws("no"), hang]) {
    const { t, clock, start, told } = timed();
    let first = true;
    const db = t.bean("Db", {
      init: failing(1),
      release: () => first && (first = false, release()),
      retry: EACH_SECOND,
    });
    await using _app = await clock.through(start([db]));
    assertEquals(told(), ["init Db", "release Db"]);
  }
});

Deno.test("the wait ends at once if the boot is aborted, times out, or loses a sibling", async () => {
  for (const way of ["signal", "timeout", "sibling", "shutdown"]) {
    const { t, clock, start } = timed();
    const controller = new AbortController();
    const db = t.bean("Db", { init: failing(9), retry: Schedule.spaced("1 hour") });
    const other = t.bean("Other", {
      init: (_self, _deps, { app }) =>
        clock.sleep(50).then(() => {
          if (way === "signal") controller.abort();
          if (way === "shutdown") app.shutdown();
          if (way === "sibling") throw "no";
        }),
    });
    const options = { signal: controller.signal, startTimeout: way === "timeout" ? 60 : Infinity };
    const error = await assertRejects(() => clock.through(start([db, other], options)), StartError);
    assertEquals([clock.now <= 60, clock.timers.size, t.of("release").sort(), error.suppressed], [true, 0, [
      "Db",
      "Other",
    ], []], way);
  }
});

Deno.test("a lazy or scoped bean retries for all who ask, and a close ends the wait", async () => {
  const { t, clock, start } = timed();
  const app = await start([
    t.bean("Lazy", { lazy: true, init: failing(1), retry: EACH_SECOND }),
    t.bean("Tx", { lifetime: "scoped", init: failing(Infinity), retry: EACH_SECOND }),
  ]);
  const [first, second] = await clock.through(
    Promise.all([app.resolve(key("Lazy")), app.resolve(key("Lazy"))]),
  );
  assert(first === second);
  const working = assertRejects(
    () => app.withScope((scope) => scope.resolve(key("Tx"))),
    StartError,
    `"Tx" failed in init`,
  );
  await clock.advance(2500);
  await app.stop();
  assert(await isPending(working));
  await Promise.all([app.close(), working]);
  assertEquals([t.of("acquire").length, t.of("release").length, clock.timers.size], [5, 5, 0]);
});

Deno.test("a replacement retries, and a close ends its wait", async () => {
  const { t, clock, start } = timed();
  const app = await start([t.bean("Db"), t.bean("Api", { needs: ["Db"] })]);
  await clock.through(
    app.replace(t.bean("Db", { acquire: () => "new", init: failing(2), retry: EACH_SECOND })),
  );
  assertEquals(app.get(key("Api")).Db, "new");
  const replacing = assertRejects(
    () => app.replace(t.bean("Db", { init: failing(9), retry: EACH_SECOND })),
    ClosedError,
  );
  await clock.advance(1500);
  await Promise.all([app.close(), replacing]);
  assertEquals([t.of("acquire").length, clock.timers.size], [t.of("release").length, 0]);
});

Deno.test("a shared bean retries, and its app is told", async () => {
  const { t, clock, start, told } = timed();
  await using _app = await clock.through(
    start([Bean.shared(t.bean("Db", { init: failing(1), retry: EACH_SECOND }))]),
  );
  assertEquals([t.of("acquire"), told()], [["Db", "Db"], ["init Db"]]);
});

Deno.test("a bad policy, or a field that does not fit the bean, is refused by the bean's and the field's name", () => {
  const start = () => {};
  const cases: [object, string][] = [
    [{ retry: 3 }, `"retry" must be a Schedule or a policy such as`],
    [{ retry: { times: 3 } }, `"delay" is required`],
    [{ retry: { times: -1, delay: 1 } }, `"times" must be an integer of zero or more, but is -1`],
    [{ retry: { times: 1, delay: "soon" } }, `"delay" must be a duration`],
    [{ retry: { times: 1, delay: Infinity } }, `"delay" must be finite`],
    [{ start, restart: { tries: 1, delay: 1 } }, `"tries" is not a field`],
    [
      { restart: { times: 1, delay: 1 } },
      `"restart" is for the tasks that "start" forks, and it has no "start"`,
    ],
    [{ check() {}, lifetime: "scoped" }, `"check" is for singletons, and it is scoped`],
    [{ commit() {} }, `"commit" is for scoped beans`],
    [{ critical: "no" }, `"critical" must be true or false`],
  ];
  for (const [spec, message] of cases) {
    assertStringIncludes(
      assertThrows(() => Bean.define("db", spec), TypeError, message).message,
      `bean "db"`,
    );
  }
  assertThrows(() => App.plan([], { checkTimeout: -1 }), TypeError, `"checkTimeout" must be a duration`);
});
