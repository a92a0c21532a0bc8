import { assert, assertEquals, assertRejects, assertStringIncludes } from "@std/assert";
import * as Schedule from "effect/Schedule";
import { Bean, CloseError } from "@beanpole/core";
import { timed } from "../support/app.ts";
import { aborted, gate, isPending, key, type Spec, summary } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

/** A worker whose task fails when `crash` is called. */
function setUp(spec: Spec = {}) {
  const tools = timed();
  let run = gate();
  const worker = tools.t.service("Worker", {
    restart: Schedule.upTo(Schedule.spaced(1000), { times: 2 }),
    ...spec,
    start(self, deps, ctx) {
      run = gate();
      ctx.fork((signal) => Promise.race([run.wait(), aborted(signal)]));
      return spec.start?.(self, deps, ctx);
    },
  });
  return { ...tools, worker, crash: (message = "lost") => (run.fail(new Error(message)), idle()) };
}

Deno.test("a failed task stops and starts its bean alone, and the value stays", async () => {
  const { t, clock, start, worker, crash, told } = setUp({ needs: ["Db"] });
  await using app = await start([t.service("Db"), worker, t.service("Api", { needs: ["Worker"] })]);
  const value = app.get(key("Worker"));
  t.take();
  await crash();
  assertEquals([t.take(), told(), app.state, app.isRunning(key("Api"))], [
    ["stop Worker"],
    ["fork Worker"],
    "running",
    true,
  ]);
  await clock.advance(999);
  assertEquals(t.log, []);
  await clock.advance(1);
  assertEquals([t.log, app.isRunning(), app.get(key("Worker")) === value], [["start Worker"], true, true]);
  assertEquals(app.report().beans.map(({ restarts }) => restarts), [undefined, 1, undefined]);
  assertStringIncludes(String(app.report()), "running, 1 restart");
});

Deno.test("when the policy runs out, the app shuts down with the last cause", async () => {
  const { t, clock, start, worker, crash } = setUp({ restart: { times: 2, delay: 100 } });
  const app = await start([worker]);
  for (const message of ["first", "second", "third"]) await crash(message).then(() => clock.advance(1000));
  assertEquals([app.state, t.of("start").length, t.of("stop").length], ["closed", 3, 3]);
  assertEquals(summary((await assertRejects(() => app.close(), CloseError, "third")).errors), [
    "fork Worker",
  ]);
});

Deno.test("a failed start counts as another failure, and what it registered is cleaned up", async () => {
  let starts = 0;
  const { t, clock, start, worker, crash, told } = setUp({
    start(_self, _deps, { defer }) {
      defer(t.note("cleanup Worker"));
      if (++starts > 1) throw new Error("still down");
    },
  });
  const app = await start([worker]);
  await crash();
  await clock.advance(2000);
  await assertRejects(() => app.close(), CloseError, "failed in start: still down");
  assertEquals([told(), t.of("stop").length, t.of("cleanup").length], [
    ["fork Worker", "start Worker", "start Worker"],
    1,
    3,
  ]);
});

Deno.test("the count begins anew after a minute of running, and not before", async () => {
  for (const [runs, state] of [[60_000, "running"], [59_999, "closed"]] as const) {
    const { clock, start, worker, crash } = setUp();
    const app = await start([worker]);
    for (let count = 0; count < 5; count++) await crash().then(() => clock.advance(1000 + runs));
    assertEquals(app.state, state);
    await app.close().catch(() => {});
  }
});

Deno.test("a stop, of the app or of the bean or its need, cancels a pending restart", async () => {
  for (const stopped of [undefined, key("Worker"), key("Db")]) {
    const { t, clock, start, worker, crash } = setUp({ needs: ["Db"] });
    await using app = await start([t.service("Db"), worker]);
    await crash();
    await app.stop(stopped);
    await idle();
    assertEquals([clock.timers.size, t.of("start")], [0, ["Db", "Worker"]]);
    await app.start();
    await clock.advance(5000);
    assertEquals([t.of("start").filter((name) => name === "Worker").length, (await app.health()).status], [
      2,
      "up",
    ]);
  }
});

Deno.test("a start by hand takes the place of a pending restart", async () => {
  const { t, clock, start, worker, crash } = setUp();
  await using app = await start([worker]);
  await crash();
  await app.start();
  await idle();
  assertEquals([t.of("start").length, clock.timers.size, (await app.health()).status], [2, 0, "up"]);
});

Deno.test("a close ends the wait at once, and is clean", async () => {
  const { t, clock, start, worker, crash } = setUp();
  const app = await start([worker]);
  await crash();
  await app.close();
  assertEquals([t.log.slice(2), clock.timers.size], [["start Worker", "stop Worker", "release Worker"], 0]);
});

Deno.test("a close waits for a restart's stop, and cancels its start, before it stops what the bean needs", async () => {
  const stopping = gate();
  const first = setUp({ needs: ["Db"], stop: stopping.wait });
  const app = await first.start([first.t.service("Db"), first.worker]);
  await first.crash();
  const closing = app.close();
  assertEquals([await isPending(closing), first.t.of("stop")], [true, ["Worker"]]);
  stopping.open();
  await closing;

  let starts = 0;
  const { t, clock, start, worker, crash } = setUp({
    needs: ["Db"],
    start: (_self, _deps, { signal }) => ++starts > 1 && aborted(signal).finally(t.note("cancelled")),
  });
  const second = await start([t.service("Db"), worker]);
  await crash().then(() => clock.advance(1000));
  await second.close();
  t.assertOrder("cancelled", "stop Db");
});

Deno.test("a replacement cancels the old bean's restart, and starts the new one", async () => {
  const { t, clock, start, worker, crash } = setUp();
  await using app = await start([worker]);
  await crash();
  t.take();
  await app.replace(t.service("Worker"));
  await idle();
  assertEquals([t.log, clock.timers.size], [[
    "release Worker",
    "acquire Worker",
    "init Worker",
    "start Worker",
  ], 0]);
});

Deno.test("a task of acquire is not restarted, so it fails the app", async () => {
  const task = gate();
  const { start, worker } = setUp({ acquire: (_, { fork }) => fork(task.wait) });
  const app = await start([worker]);
  task.fail(new Error("lost"));
  await idle();
  await assertRejects(() => app.close(), CloseError, "lost");
});

Deno.test("two tasks that fail together cost one restart, and both are told", async () => {
  const other = gate();
  const { t, clock, start, worker, crash, told } = setUp({
    start: (_self, _deps, { fork }) => t.of("start").length === 1 && fork(other.wait),
  });
  await using _app = await start([worker]);
  other.fail(new Error("too"));
  await crash().then(() => clock.advance(5000));
  assertEquals([t.of("start").length, told()], [2, ["fork Worker", "fork Worker"]]);
});

Deno.test("a task that fails during the boot is restarted, and the boot goes on", async () => {
  const slow = gate();
  const { t, clock, start, worker, crash } = setUp();
  const booting = start([worker, t.service("Late", { phase: 1, start: slow.wait })]);
  await slow.reached;
  await crash().then(() => clock.advance(1000));
  slow.open();
  await using app = await booting;
  assert(app.isRunning());
});

Deno.test("the app is down while a bean waits for its restart, or degraded if that is not critical", async () => {
  for (const [critical, status] of [[true, "down"], [false, "degraded"]] as const) {
    for (const wrap of [(bean: Bean<unknown>) => bean, Bean.shared]) {
      const { clock, start, worker, crash, errors } = setUp({ critical });
      await using app = await start([wrap(worker)]);
      await crash();
      assertEquals(await app.health(), {
        status,
        checks: [{ bean: "Worker", status: "down", cause: errors[0].cause, message: "lost" }],
      });
      await clock.advance(1000);
      assertEquals([await app.health(), app.report().beans[0].health], [{ status: "up", checks: [] }, "up"]);
    }
  }
});
