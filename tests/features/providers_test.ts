import { assert, assertEquals, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import { App, Bean, ClosedError, type StepEvent, WiringError } from "@beanpole/core";
import { gate, isPending, key, type Loose, summary, throws, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

const user = (t: Trace, spec = {}) => t.bean("Api", { needs: ["Dep()"], acquire: ({ Dep }) => Dep, ...spec });

Deno.test("a provider gives a singleton the scoped bean of the current scope", async () => {
  const t = new Trace();
  await using app = await App.start([user(t), t.bean("Dep", { lifetime: "scoped" })]);
  const provide = app.get(key("Api"));
  const use = () =>
    app.withScope(async (scope) => {
      const first = await provide();
      await idle();
      assert(first === await provide() && first === await scope.resolve(key("Dep")));
      return first;
    });
  assertEquals(new Set(await Promise.all([use(), use()])).size, 2);
  assertEquals(t.of("release"), ["Dep", "Dep"]);
});

Deno.test("a provider builds a lazy bean on first use, and that outlives its user", async () => {
  const t = new Trace();
  const slow = gate();
  const app = await App.start([t.bean("Dep", { lazy: true }), user(t, { release: slow.wait })]);
  assertEquals(t.of("acquire"), ["Api"]);
  const provide = app.get(key("Api"));
  assertStrictEquals(await provide(), await provide());
  const closing = app.close();
  assertEquals([await isPending(closing), t.of("release")], [true, ["Api"]]);
  slow.open();
  await closing;
  assertEquals(t.of("release"), ["Api", "Dep"]);
});

Deno.test("a singleton outlives a provider's user that first calls it in release", async () => {
  const t = new Trace();
  const release = async (provide: Loose) => (await idle(), t.log.push(`used ${(await provide()).name}`));
  await (await App.start([user(t, { release }), t.bean("Dep")])).close();
  t.assertOrder("release Api", "used Dep", "release Dep");
});

Deno.test("a provider makes a new transient each time, which ends with the scope or else the app", async () => {
  const t = new Trace();
  const app = await App.start([user(t), t.bean("Dep", { lifetime: "transient" })]);
  const provide = app.get(key("Api"));
  assert(await provide() !== await provide());
  await app.withScope(() => provide());
  assertEquals(t.of("release"), ["Dep"]);
  await app.close();
  assertEquals(t.of("release"), ["Dep", "Api", "Dep", "Dep"]);
});

Deno.test("a scoped bean's provider keeps to its own scope, even one that is not current", async () => {
  const t = new Trace();
  await using app = await App.start([user(t, { lifetime: "scoped" }), t.bean("Dep", { lifetime: "scoped" })]);
  const scope = app.scope();
  const provide = await scope.resolve(key("Api"));
  assertStrictEquals(await app.withScope(() => provide()), await scope.resolve(key("Dep")));
  await scope.close();
  assertEquals(t.of("release"), ["Api", "Dep"]);
  await assertRejects(() => provide(), ClosedError, "the scope is closed");
});

Deno.test("the graph knows of a provider: missing, only and cycles", async () => {
  const t = new Trace();
  assertThrows(() => App.plan([user(t)]), WiringError, `"Dep" is missing, and is needed by "Api"`);
  assertThrows(
    () => App.plan([user(t), t.bean("Dep", { needs: ["Api"] })]),
    WiringError,
    "Api -> Dep -> Api",
  );
  const beans = [
    user(t),
    t.bean("Dep", { lifetime: "scoped", needs: ["Pool"] }),
    t.bean("Pool"),
    t.bean("Other"),
  ];
  await using app = await App.start(beans, { only: [key("Api")] });
  assertEquals(app.report().beans.map(({ name }) => name), ["Api", "Dep", "Pool"]);
});

Deno.test("a provider rejects with the very value that was thrown, and the rollback's failures are told", async () => {
  const t = new Trace();
  const [denied, errors] = [{ status: 401 }, [] as StepEvent[]];
  await using app = await App.start([
    user(t),
    t.bean("Dep", { lifetime: "scoped", needs: ["Auth"] }),
    t.bean("Auth", { lifetime: "scoped", init: throws(denied), release: throws("too") }),
  ], { onEvent: (event) => event.type === "error" && errors.push(event) });
  assertStrictEquals(await assertRejects(() => app.withScope(() => app.get(key("Api"))())), denied);
  assertEquals(summary(errors as Loose), ["release Auth"]);
});

Deno.test("a provider that is called with no scope, or after the close, says what to do", async () => {
  const t = new Trace();
  const app = await App.start([user(t), t.bean("Dep", { lifetime: "scoped" })]);
  const provide = app.get(key("Api"));
  await assertRejects(provide, WiringError, "there is no current scope. Call the provider in a request");
  await app.close();
  await assertRejects(provide, ClosedError, `Cannot get "Dep": the app is closed. Finish using beans before`);
});

Deno.test("a provider may be called in acquire, whatever the list's order and the concurrency", async () => {
  for (const concurrency of [1, Infinity]) {
    const t = new Trace();
    const api = user(t, { acquire: ({ Dep }: Loose) => Dep() });
    await using app = await App.start([api, t.bean("Dep", { init: idle })], { concurrency });
    assertStrictEquals(app.get(key("Api")), app.get(key("Dep")));
  }
});

Deno.test("a child's provider reaches the parent's beans, and a replacement rebuilds its user", async () => {
  const t = new Trace();
  await using app = await App.start([t.bean("Dep", { lazy: true })]);
  const child = await app.child([user(t)]);
  assertStrictEquals(await child.get(key("Api"))(), app.get(key("Dep")));
  await app.replace(Bean.value(key("Dep"), "new"));
  assertEquals([t.of("release"), await child.get(key("Api"))()], [["Api", "Dep"], "new"]);
});

Deno.test("a parent's provider works in a child's scope, and gives the parent's bean", async () => {
  const t = new Trace();
  await using app = await App.start([user(t), t.bean("Dep", { lifetime: "scoped" })]);
  const child = await app.child([t.bean("Dep", { lifetime: "scoped", acquire: () => "shadow" })]);
  assertEquals(await child.withScope(() => app.get(key("Api"))()), { name: "Dep" });
});
