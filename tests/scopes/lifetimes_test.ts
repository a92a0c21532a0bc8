import { assert, assertEquals, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import { App, Bean, ClosedError, CloseError, StartError, WiringError } from "@beanpole/core";
import { gate, hang, key, summary, throws, Trace } from "../support/beans.ts";
import { idle, ManualClock } from "../support/clock.ts";

const boom = new Error("boom");

Deno.test("a lazy bean is built at boot only if an eager one needs it, or it has start or stop", async () => {
  const t = new Trace();
  await using app = await App.start([
    t.bean("Idle", { lazy: true }),
    t.bean("Needed", { lazy: true }),
    t.bean("Eager", { needs: ["Needed"] }),
    t.service("Starts", { lazy: true }),
  ]);
  assertEquals(t.of("acquire").sort(), ["Eager", "Needed", "Starts"]);
  assertThrows(() => app.get(key("Idle")), WiringError, "await app.resolve(Idle)");
});

Deno.test("a lazy bean is built once however many ask, and released before what it needs", async () => {
  const t = new Trace();
  const app = await App.start([t.bean("Lazy", { lazy: true, needs: ["Db"], init: idle }), t.bean("Db")]);
  const values = await Promise.all([1, 2, 3].map(() => app.resolve(key("Lazy"))));
  assertEquals(new Set([...values, app.get(key("Lazy"))]).size, 1);
  await app.close();
  assertEquals([t.of("acquire"), t.of("release")], [["Db", "Lazy"], ["Lazy", "Db"]]);
});

Deno.test("a failed lazy build is rolled back, told to all who asked, and can be retried", async () => {
  const t = new Trace();
  let broken = true;
  await using app = await App.start([
    t.bean("Lazy", { lazy: true, init: () => idle().then(() => broken && Promise.reject(boom)) }),
  ]);
  await Promise.all([1, 2].map(() => assertRejects(() => app.resolve(key("Lazy")), StartError, "boom")));
  assertEquals(t.take(), ["acquire Lazy", "init Lazy", "release Lazy"]);
  broken = false;
  assertEquals(await app.resolve(key("Lazy")), { name: "Lazy" });
});

Deno.test("a transient is one per consumer, and released after that consumer", async () => {
  const t = new Trace();
  let count = 0;
  const app = await App.start([
    t.bean("Id", {
      lifetime: "transient",
      acquire: () => ++count,
      release: (id) => t.log.push(`free ${id}`),
    }),
    t.bean("A", { needs: ["Id"] }),
    t.bean("B", { needs: ["Id"] }),
    t.bean("Tx", { lifetime: "scoped", needs: ["Id"] }),
  ]);
  assertEquals([app.get(key("A")).Id, app.get(key("B")).Id, await app.resolve(key("Id"))], [1, 2, 3]);
  await app.withScope((scope) => scope.resolve(key("Tx")));
  assertEquals(t.log.slice(-3), ["release Tx", "release Id", "free 4"]);
  await app.close();
  t.assertOrder("release A", "free 1");
  t.assertOrder("release B", "free 2");
  assertEquals(t.of("free").sort(), ["1", "2", "3", "4"]);
});

Deno.test("a scoped bean is one per scope, and starts and stops with it", async () => {
  const t = new Trace();
  await using app = await App.start([
    t.service("Tx", { lifetime: "scoped" }),
    t.bean("Repo", { lifetime: "scoped", needs: ["Tx"] }),
  ]);
  const [one, two] = [app.scope(), app.scope()];
  const [repo, tx, other] = await Promise.all([
    one.resolve(key("Repo")),
    one.resolve(key("Tx")),
    two.resolve(key("Tx")),
  ]);
  assert(repo.Tx === tx && tx !== other);
  assertEquals(t.of("start"), ["Tx", "Tx"]);
  t.take();
  await Promise.all([one.close(), one.close()]);
  assertEquals(t.log, ["stop Tx", "release Repo", "release Tx"]);
  await assertRejects(() => one.resolve(key("Tx")), ClosedError, "the scope is closed");
});

Deno.test("ctx.exit tells a scoped bean how its work ended", async () => {
  const exits: Exit.Exit<unknown, unknown>[] = [];
  const Tx = key("Tx");
  const app = await App.start([
    Bean.make(Tx, {
      lifetime: "scoped",
      acquire: () => 1,
      release: (_self, _deps, { exit }) => void exits.push(exit),
    }),
  ]);
  assertEquals(await app.withScope((scope) => scope.resolve(Tx)), 1);
  await assertRejects(() => app.withScope((scope) => scope.resolve(Tx).then(throws(boom))), Error, "boom");
  await assertRejects(() =>
    app.withScope((scope) => Effect.andThen(Effect.promise(() => scope.resolve(Tx)), Effect.fail(boom)))
  );
  await app.scope().resolve(Tx);
  await app.close();
  assertEquals(exits.slice(0, 3), [Exit.succeed(1), Exit.die(boom), Exit.fail(boom)]);
  assert(Exit.hasInterrupts(exits[3]));
});

Deno.test("when the work and a release both fail, both are reported", async () => {
  const t = new Trace();
  await using app = await App.start([t.bean("Tx", { lifetime: "scoped", release: throws("rollback") })]);
  const error = await assertRejects(
    () => app.withScope((scope) => scope.resolve(key("Tx")).then(throws(boom))),
    CloseError,
    "rollback",
  );
  assertStrictEquals(error.cause, boom);
});

Deno.test("scopes left open are closed before any singleton is released", async () => {
  const t = new Trace();
  const app = await App.start([
    t.service("Unrelated"),
    t.bean("Tx", { lifetime: "scoped", release: () => idle().then(throws(boom)) }),
  ]);
  await app.scope().resolve(key("Tx"));
  assertEquals(summary((await assertRejects(() => app.close(), CloseError)).errors), ["release Tx"]);
  t.assertOrder("stop Unrelated", "release Tx", "release Unrelated");
});

Deno.test("a close waits for withScope only up to releaseTimeout, and then cuts it", async () => {
  const t = new Trace();
  const clock = new ManualClock();
  const work = gate();
  const app = await App.start([t.bean("Tx", { lifetime: "scoped" })], {
    context: clock.context,
    releaseTimeout: 70,
  });
  const result = app.withScope((scope) => scope.resolve(key("Tx")).then(work.wait));
  await assertRejects(() => clock.through(app.close()), CloseError, "work in a scope did not finish");
  assertEquals([clock.now, t.of("release")], [70, ["Tx"]]);
  work.open();
  await assertRejects(() => result, ClosedError, "released under it");
});

Deno.test("a hung scoped release does not hang withScope", async () => {
  const clock = new ManualClock();
  await using app = await App.start([new Trace().bean("Tx", { lifetime: "scoped", release: hang })], {
    context: clock.context,
  });
  await assertRejects(
    () => clock.through(app.withScope((scope) => scope.resolve(key("Tx")))),
    CloseError,
    "releaseTimeout",
  );
});

Deno.test("currentScope is the innermost open one, and a lazy singleton does not inherit it", async () => {
  const seen: unknown[] = [];
  await using app = await App.start([
    Bean.make(key("Lazy"), {
      lazy: true,
      acquire: (_, { app }) => idle().then(() => seen.push(app.currentScope())),
    }),
  ]);
  await using stranger = await App.start([]);
  let afterwards!: Promise<unknown>;
  await app.withScope(async (outer) => {
    await app.withScope((inner) => assertStrictEquals(app.currentScope(), inner));
    assertStrictEquals(app.currentScope(), outer);
    await outer.resolve(key("Lazy"));
    seen.push(stranger.currentScope());
    afterwards = idle().then(() => seen.push(app.currentScope()));
  });
  await afterwards;
  assertEquals(seen, [undefined, undefined, undefined]);
});

Deno.test("a scoped bean's task that fails fails its scope alone", async () => {
  const exits: string[] = [];
  const task = gate();
  await using app = await App.start([
    new Trace().bean("Tx", {
      lifetime: "scoped",
      init: (_self, _deps, { fork }) => fork(task.wait),
      release: (_self, _deps, { exit }) => exits.push(exit._tag),
    }),
  ]);
  const work = (during: () => unknown) => app.withScope((scope) => scope.resolve(key("Tx")).then(during));
  const ending = assertRejects(() => work(() => {}), CloseError);
  await idle();
  task.fail(boom);
  const errors = [await ending, await assertRejects(() => work(idle), CloseError)];
  assertEquals(
    errors.map(({ errors, cause }) => [summary(errors), cause]),
    Array(2).fill([["fork Tx"], boom]),
  );
  assertEquals([exits, app.state], [["Failure", "Failure"], "running"]);
});
