import { AsyncLocalStorage } from "node:async_hooks";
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

const HOUR = 3600_000;

/** The wall times of the runs from noon on 1 June. Each pair is hours to let pass, and hours to move the wall clock. */
async function acrossJumps(when: Every[0], ...moves: [passes: number, jumps: number][]) {
  const { t, clock, start } = timed();
  const runs: string[] = [];
  clock.ahead = Date.parse("2026-06-01T12:00Z");
  const note = () => runs.push(new Date(clock.now + clock.ahead).toISOString().slice(8, 16));
  await using app = await start([job(t, when, note)]);
  for (const [passes, jumps] of moves) {
    await clock.advance(passes * HOUR);
    clock.ahead += jumps * HOUR;
  }
  return { runs, warnings: app.report().warnings.length };
}

for (const when of [{ cron: "0 3 * * *", timeZone: "UTC" }, Schedule.cron("0 3 * * *", "UTC")]) {
  Deno.test(`a daily ${"cron" in when ? "cron" : "Schedule"} follows the wall clock, set back or through a suspend`, async () => {
    const expected = { runs: ["02T03:00", "03T03:00"], warnings: 0 };
    assertEquals(await acrossJumps(when, [1, -1 / 6], [40, 0]), expected);
    assertEquals(await acrossJumps(when, [1, 8], [32, 0]), expected);
    assertEquals(await acrossJumps(when, [15.05, -1 / 6], [26, 0]), expected);
  });
}

Deno.test("cron runs no turn twice, warns of one that a suspend took, and gets over a clock that was far ahead", async () => {
  const hourly = { cron: "0 * * * *", timeZone: "UTC" };
  assertEquals((await acrossJumps(hourly, [2.5, -2], [3, 0])).runs, ["01T13:00", "01T14:00", "01T15:00"]);
  assertEquals(await acrossJumps(hourly, [0.5, 8], [1, 0]), { runs: ["01T21:00"], warnings: 1 });
  assertEquals((await acrossJumps(hourly, [1.5, 240], [1, -240], [1, 0])).runs, [
    "01T13:00",
    "11T14:00",
    "01T15:00",
  ]);
});

Deno.test("a period goes by the time that has passed, whatever the wall clock does", async () => {
  assertEquals((await acrossJumps("1 hour", [0.5, -5], [2, 0])).runs, ["01T08:00", "01T09:00"]);
});

Deno.test("a job for any hour runs through the hour that repeats", async () => {
  const from = Date.parse("2026-10-24T23:50Z");
  const times = await runTimes({ cron: "*/15 * * * *", timeZone: "Europe/Paris" }, 3 * HOUR, { from });
  assertEquals(times, Array.from({ length: 12 }, (_, n) => from + 600_000 + n * 900_000));
});

Deno.test("a Schedule that fails is a failure of the task, the retry or the restart", async () => {
  const wrong = Schedule.cron("* * * * *", "Europe/Pariss");
  const fails = failing(Infinity);
  const specs: Loose[] = [
    { start: (_: unknown, __: unknown, { every }: HookContext) => every(wrong, () => {}) },
    { init: fails, retry: wrong },
    { start: (_: unknown, __: unknown, { fork }: HookContext) => fork(fails), restart: wrong },
  ];
  for (const spec of specs) {
    const { t, start } = timed();
    const run = () => start([t.bean("Job", spec)]).then((app) => idle().then(app.close));
    await assertRejects(run, Error, "CronParseError");
  }
});

Deno.test("immediately runs it at once too, without holding up the start", async () => {
  const { t, clock, start } = timed();
  const task = () => (t.log.push(`run ${clock.now}`), clock.sleep(300));
  await using _app = await start([
    t.bean("Job", { start: (_self, _deps, { every }) => every(1000, task, { immediately: true }) }),
  ]);
  assertEquals(t.of("run"), ["0"]);
  await clock.advance(2500);
  assertEquals(t.of("run"), ["0", "1000", "2000"]);
  const wrong = t.bean("Job", { start: (_, __, { every }) => every(1, task, { immediate: true } as Loose) });
  await assertRejects(() => start([wrong]), StartError, `"immediate" is not a field`);
});

Deno.test("a singleton's tasks have the boot's async context, whoever builds, starts or replaces it", async () => {
  const { t, start } = timed();
  const user = new AsyncLocalStorage<string>();
  const note = (_self: unknown, _deps: unknown, { fork }: HookContext) =>
    fork(() => idle().then(() => t.log.push(`task ${user.getStore()}`)));
  const beans = [
    t.bean("Lazy", { lazy: true, init: note }),
    t.bean("Late", { autoStart: false, start: note }),
  ];
  const app = await user.run("boot", () => start(beans));
  await user.run("alice", () => app.withScope((scope) => scope.resolve(key("Lazy"))));
  await user.run("bob", () => app.start());
  await user.run("carol", () => app.replace(beans[0]));
  await app.close();
  assertEquals(t.of("task"), ["boot", "boot", "boot"]);
});

for (const [how, stall] of [["ignores its signal", hang], ["heeds its signal", aborted]] as const) {
  Deno.test(`a run that ${how} is ended at its timeout with one error, and the next run happens`, async () => {
    const { t, clock, start, errors } = timed();
    const signals: AbortSignal[] = [];
    const task: Every[1] = async (signal, scope) => {
      await scope.resolve(key("Tx"));
      if (signals.push(signal) === 1) await stall(signal);
    };
    const app = await start([
      t.bean("Tx", { lifetime: "scoped", commit: () => t.log.push(`commit at ${clock.now}`) }),
      t.bean("Job", { start: (_self, _deps, { every }) => every(1000, task, { timeout: 1500 }) }),
    ]);
    await clock.advance(2499);
    assertEquals([errors, t.of("release")], [[], []]);
    await clock.advance(1);
    assertEquals([summary(errors), t.of("release")], [["every Job"], ["Tx"]]);
    assertEquals([(errors[0].cause as Error).name, signals[0].reason], ["TimeoutError", errors[0].cause]);
    await clock.advance(1000);
    await app.close();
    assertEquals([t.of("commit"), errors.length, clock.timers.size], [["at 3000"], 1, 0]);
  });
}

Deno.test("a run whose commit has begun is not failed by its timeout", async () => {
  const { t, clock, start, told } = timed();
  const options = { immediately: true, timeout: 100 };
  await using _app = await start([
    t.bean("Tx", { lifetime: "scoped", commit: () => clock.sleep(200).then(t.note("commit Tx")) }),
    t.bean("Job", {
      start: (_self, _deps, { every }) => every(1000, (_, s) => s.resolve(key("Tx")), options),
    }),
  ]);
  await clock.advance(500);
  assertEquals([t.of("commit"), told()], [["Tx"], []]);
});

Deno.test("a timeout must be a duration above zero", async () => {
  const { t, start } = timed();
  const job = t.bean("Job", { start: (_self, _deps, { every }) => every(1000, () => {}, { timeout: 0 }) });
  await assertRejects(() => start([job]), StartError, `"timeout" must be a duration above zero`);
});

Deno.test("the timeout of a run that the close has left behind leaves no timer", async () => {
  const { t, clock, start } = timed();
  const options = { immediately: true, timeout: 60_000 };
  const app = await start(
    [t.bean("Job", { start: (_self, _deps, { every }) => every(1000, hang, options) })],
    {
      closeTimeout: 50,
    },
  );
  await assertRejects(() => clock.through(app.close()), CloseError, "closeTimeout");
  assertEquals([clock.now, clock.timers.size], [50, 0]);
});
