import { getEventListeners } from "node:events";
import { assert, assertEquals, assertRejects, assertStrictEquals } from "@std/assert";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import { type AppScope, Bean, ClosedError } from "@beanpole/core";
import { timed } from "../support/app.ts";
import { gate, hang, isPending, key, type Loose, type Spec, throws } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

const reason = new Error("cancelled");

async function withTx(spec: Spec = {}) {
  const world = timed();
  const { t } = world;
  const tx = t.bean("Tx", {
    lifetime: "scoped",
    commit: t.note("commit Tx"),
    release: (_self, _deps, { exit }) =>
      t.log.push(`exit ${Exit.hasInterrupts(exit) ? "Interrupt" : exit._tag}`),
    ...spec,
  });
  const controller = new AbortController();
  const app = await world.start([tx, Bean.input(key("User"))]);
  return { ...world, app, controller, signal: controller.signal, [Symbol.asyncDispose]: app.close };
}

const writing = (then: (scope: AppScope<Loose>) => unknown) => async (scope: AppScope<Loose>) => {
  await scope.resolve(key("Tx"));
  return then(scope);
};

Deno.test("the options carry values, and a label that the report shows as text", async () => {
  await using world = await withTx();
  const { app } = world;
  const labels = () => app.report().scopes.map(({ label }) => label);
  const options = { values: [Bean.value(key("User"), "ada")], label: "order\n7" };
  const seen = await app.withScope(async (scope) => [await scope.resolve(key("User")), labels()], options);
  assertEquals(seen, ["ada", ["order\\x0a7"]]);
  assertEquals(await Effect.runPromise(app.scoped(Effect.sync(labels), { label: "sync" })), ["sync"]);
});

Deno.test("a signal releases the scope without waiting for the work, which can then store nothing", async () => {
  await using world = await withTx();
  const { app, t, controller, signal, told } = world;
  const [work, late] = [gate(), gate()];
  const result = app.withScope(writing((scope) => work.wait().then(() => scope.close()).catch(late.open)), {
    signal,
  });
  await work.reached;
  controller.abort(reason);
  assertStrictEquals(await assertRejects(() => result), reason);
  assertEquals([t.of("exit"), app.report().scopes], [["Interrupt"], []]);
  work.open();
  assert(await late.wait() instanceof ClosedError);
  assertEquals([t.of("commit"), told()], [[], []]);
});

Deno.test("work that aborts its own signal and then returns does not commit", async () => {
  await using world = await withTx();
  const { app, t, controller, signal } = world;
  const result = app.withScope(writing(() => controller.abort(reason)), { signal });
  assertStrictEquals(await assertRejects(() => result), reason);
  assertEquals([t.of("commit"), t.of("exit")], [[], ["Interrupt"]]);
});

Deno.test("with a signal that has aborted already, the work does not run", async () => {
  await using world = await withTx();
  const result = world.app.withScope(world.t.note("run work"), { signal: AbortSignal.abort(reason) });
  assertStrictEquals(await assertRejects(() => result), reason);
  assertEquals(world.t.log, []);
});

Deno.test("a signal interrupts work that is an Effect, and a build in progress", async () => {
  await using world = await withTx({ init: (_self, _deps, { signal }) => Effect.as(Effect.never, signal) });
  const { app, t, controller, signal } = world;
  const effect = Effect.onInterrupt(Effect.never, () => Effect.sync(t.note("interrupt work")));
  const results = [app.withScope(() => effect, { signal }), app.withScope(writing(hang), { signal })];
  await idle();
  controller.abort(reason);
  assertEquals(await Promise.all(results.map((each) => each.catch((error) => error))), [reason, reason]);
  assertEquals([t.of("interrupt"), t.of("release")], [["work"], ["Tx"]]);
});

for (const [who, work] of [["withScope", () => {}], ["the work", (scope: Loose) => scope.close()]] as const) {
  Deno.test(`once ${who} has begun the commit, its result stands`, async () => {
    const commit = gate();
    await using world = await withTx({ commit: commit.wait });
    const { app, t, controller, signal } = world;
    const result = app.withScope(writing(async (scope) => (await work(scope), "stored")), { signal });
    await commit.reached;
    controller.abort(reason);
    assert(await isPending(result));
    commit.open();
    assertEquals([await result, t.of("exit")], ["stored", ["Success"]]);
  });
}

Deno.test("a release that fails after the abort is reported, and the caller still gets the reason", async () => {
  await using world = await withTx({ release: throws(new Error("stuck")) });
  const { app, controller, signal, told } = world;
  const result = app.withScope(writing(() => (controller.abort(reason), hang())), { signal });
  assertStrictEquals(await assertRejects(() => result), reason);
  assertEquals(told(), ["release Tx"]);
});

Deno.test("a scope leaves no listener on a signal that outlives it", async () => {
  await using world = await withTx();
  const { app, signal } = world;
  await app.withScope(writing(() => {}), { signal });
  await assertRejects(() => app.withScope(throws(reason), { signal }));
  await app.withScope(() => Effect.void, { signal });
  assertEquals(getEventListeners(signal, "abort"), []);
});

Deno.test("bad options are refused before a scope is opened", async () => {
  await using world = await withTx();
  const cases: [Loose, string][] = [
    [{ label: 7 }, `"label" must be a string`],
    [{ signal: world.controller }, `"signal" must be an AbortSignal`],
    [{ timeout: 5 }, `"timeout" is not a field`],
    [world.signal, "Write { signal }"],
    [Promise.resolve([]), "the values must be an array, but is a promise"],
    [Bean.value(key("User"), "ada"), "the values must be an array"],
  ];
  for (const [options, message] of cases) {
    await assertRejects(() => world.app.withScope(() => {}, options), TypeError, message);
  }
  assertEquals(world.app.report().scopes, []);
});
