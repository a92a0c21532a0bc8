import { assert, assertEquals, assertRejects } from "@std/assert";
import * as Effect from "effect/Effect";
import * as Schedule from "effect/Schedule";
import { CloseError, type HookContext, StartError } from "@beanpole/core";
import { failing, timed } from "../support/app.ts";
import { aborted, gate, hang, isPending, key, type Loose, summary, type Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

type Every = Parameters<HookContext["every"]>;
const job = (t: Trace, when: Every[0], task: Every[1], needs: string[] = []) =>
  t.bean("Job", { needs, start: (_self, _deps, { every }) => every(when, task) });

/** When runs begin, over `span`, if each takes as long as `lengths` says. */
async function runTimes(when: Every[0], span: number, { from = 0, lengths = [] as number[] } = {}) {
  const { t, clock, start } = timed();
  const times: number[] = [];
  clock.now = from;
  const app = await start([job(t, when, () => clock.sleep(lengths[times.push(clock.now) - 1] ?? 0))]);
  await clock.advance(span);
  await app.close();
  assertEquals(clock.timers.size, 0);
  return times;
}

Deno.test("a duration gives a run at the end of each period, without drift", async () => {
  assertEquals(await runTimes("1 second", 3500, { from: 250, lengths: [300, 10] }), [1250, 2250, 3250]);
});

Deno.test("runs never overlap, and missed turns are not made up", async () => {
  assertEquals(await runTimes(1000, 6500, { lengths: [3500] }), [1000, 5000, 6000]);
  assertEquals(await runTimes({ cron: "* * * * *", timeZone: "UTC" }, 330_000, { lengths: [150_000] }), [
    60_000,
    240_000,
    300_000,
  ]);
});

Deno.test("a Schedule sets the turns, and the task ends with it", async () => {
  assertEquals(await runTimes(Schedule.upTo(Schedule.exponential(100), { times: 3 }), 9000), [100, 300, 700]);
});

Deno.test("cron keeps to the zone's clock across both daylight-saving changes, with one run a day", async () => {
  const days = async (cron: string, from: string) =>
    (await runTimes({ cron, timeZone: "Europe/Berlin" }, 72 * 3600_000, { from: Date.parse(from) }))
      .map((time) => new Date(time).toISOString().slice(5, 16));
  assertEquals(await days("0 9 * * *", "2026-03-28T00:00Z"), ["03-28T08:00", "03-29T07:00", "03-30T07:00"]);
  // Half past two does not exist on 29 March, and comes twice on 25 October.
  assertEquals(await days("30 2 * * *", "2026-03-28T00:00Z"), ["03-28T01:30", "03-29T01:30", "03-30T00:30"]);
  assertEquals(await days("30 2 * * *", "2026-10-24T00:00Z"), ["10-24T00:30", "10-25T00:30", "10-26T01:30"]);
});

Deno.test("each run has a current scope of its own, which commits if it succeeds", async () => {
  const { t, clock, start, told } = timed();
  const fail = failing(1);
  const tx = t.bean("Tx", {
    lifetime: "scoped",
    commit: t.note("commit"),
    release: (_, __, { exit }) => t.log.push(exit._tag),
  });
  const app: Loose = await start([
    tx,
    job(t, 1000, async (_, scope) => {
      await scope.resolve(key("Tx"));
      assert(app.currentScope() === scope);
      fail();
    }),
  ]);
  t.take();
  await clock.advance(2000);
  assertEquals(t.log.filter((line) => !/^(init|release)/.test(line)), [
    "acquire Tx",
    "Failure",
    "acquire Tx",
    "commit",
    "Success",
  ]);
  assertEquals([told(), app.state], [["every Job"], "running"]);
  await app.close();
});

for (const way of ["stop", "close", "replace"] as const) {
  Deno.test(`a ${way} signals the run in flight and awaits it, before its needs go`, async () => {
    const { t, clock, start, told } = timed();
    const finishing = gate();
    const task = (signal: AbortSignal) => aborted(signal).finally(finishing.wait);
    const app = await start([t.service("Db"), job(t, 1000, task, ["Db"])]);
    await clock.advance(1000);
    t.take();
    const ending = way === "replace" ? app.replace(t.service("Db")) : app[way]();
    await finishing.reached;
    assertEquals([await isPending(ending), t.log], [true, []]);
    finishing.open();
    await ending;
    await idle();
    assertEquals([t.log[0], told(), clock.timers.size], ["stop Db", [], way === "replace" ? 1 : 0]);
    await app.close();
  });
}

Deno.test("no run begins while it is stopped, and they resume with the next start", async () => {
  const { t, clock, start } = timed();
  await using app = await start([job(t, 1000, () => t.log.push(`run ${clock.now}`))]);
  await clock.advance(1500);
  await app.stop();
  await clock.advance(5000);
  await app.start();
  await clock.advance(1000);
  assertEquals(t.of("run"), ["1000", "7500"]);
});

Deno.test("a task from init runs until the close, which signals it", async () => {
  const { t, clock, start } = timed();
  const app = await start([
    t.bean("Job", {
      init: (_self, _deps, { every }) => every(1000, (signal) => aborted(signal).finally(t.note("ended"))),
    }),
  ]);
  await app.stop();
  await clock.advance(1000);
  await app.close();
  t.assertOrder("ended", "release Job");
});

Deno.test("a run that is an Effect has the singletons, and is interrupted", async () => {
  const { t, clock, start, told } = timed();
  const task = () =>
    Effect.flatMap(
      key("Db"),
      ({ name }) => Effect.onInterrupt(Effect.never, () => Effect.sync(t.note(name))),
    );
  const app = await start([t.bean("Db"), job(t, 1000, task, ["Db"])]);
  await clock.advance(1000);
  await app.close();
  t.assertOrder("Db", "release Job");
  assertEquals(told(), []);
});

Deno.test("a run that hangs is named at the deadline, and the close goes on", async () => {
  const { t, clock, start } = timed();
  const app = await start([t.bean("Db"), job(t, 1000, hang, ["Db"])]);
  await clock.advance(1000);
  const { errors } = await assertRejects(() => clock.through(app.close()), CloseError);
  assertEquals([summary(errors)[0], t.of("release")], ["stop Job", ["Job", "Db"]]);
});

Deno.test("a bad period, cron expression or zone fails the start, naming the bean and the field", async () => {
  const cases: [Loose, string][] = [
    [0, "must be a duration above zero"],
    ["0 3 * * *", `{ cron: "0 3 * * *" } or a Schedule`],
    [{ cron: "61 * * * *" }, `"cron" "61 * * * *" cannot be used`],
    [{ cron: "0 0 31 2 *" }, `"cron" "0 0 31 2 *" cannot be used`],
    [{ cron: "0 3 * * *", timeZone: "Mars/Olympus" }, `in "timeZone" "Mars/Olympus" cannot be used`],
    [{ cron: "0 3 * * *", tz: "UTC" }, `"tz" is not a field`],
  ];
  for (const [when, message] of cases) {
    const { t, start } = timed();
    const error = await assertRejects(() => start([job(t, when, () => {})]), StartError, message);
    assert(error.message.includes(`repeat a task of "Job"`));
  }
  const { t, start } = timed();
  await assertRejects(() => start([job(t, 1000, "sweep" as Loose)]), StartError, "must be a function");
});
