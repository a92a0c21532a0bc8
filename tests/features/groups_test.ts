import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import * as Layer from "effect/Layer";
import { App, Bean, StartError, WiringError } from "@beanpole/core";
import { key, type Loose, type Spec, throws, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

const Routes = Bean.group<unknown>()("Routes");

function setUp() {
  const t = new Trace();
  const member = (name: string, spec: Spec = {}) =>
    t.bean(name, { joins: [Routes], acquire: () => name, ...spec });
  const router = (spec: Spec = {}) =>
    t.bean("Router", { needs: [Routes], acquire: ({ Routes }) => Routes, ...spec });
  return { t, member, router };
}

Deno.test("a group lists its members in the order of the list, and they outlive its users", async () => {
  const { t, member, router } = setUp();
  const app = await App.start([
    router(),
    [member("b", { needs: ["c"], init: idle }), member("a")],
    member("c"),
  ]);
  assertEquals([app.get(key("Router")), app.get(Routes), app.get(key("a"))], [["b", "a", "c"], [
    "b",
    "a",
    "c",
  ], "a"]);
  assertThrows(() => (app.get(Routes) as unknown[]).push(1), TypeError);
  await app.close();
  assertEquals(t.of("release")[0], "Router");
});

Deno.test("a group with no members is empty, even if nothing names it", async () => {
  await using needed = await App.start([setUp().router()]);
  await using unnamed = await App.start([]);
  assertEquals([needed.get(key("Router")), unnamed.get(Routes), await unnamed.resolve(Routes)], [[], [], []]);
});

Deno.test("a bean may join several groups, and an absent one is left out", async () => {
  const { member } = setUp();
  const Jobs = Bean.group<unknown>()("Jobs");
  await using app = await App.start([
    member("a", { joins: [Routes, Jobs, Routes] }),
    member("b", { when: () => false }),
    member("c", { acquire: () => undefined }),
  ]);
  assertEquals([app.get(Routes), app.get(Jobs)], [["a", undefined], ["a"]]);
});

Deno.test("an override, a decorator or a replacement of a member keeps its place", async () => {
  const { t, member, router } = setUp();
  const overrides = [
    Bean.value(key("a"), "fake"),
    t.bean("b", { needs: ["b"], acquire: ({ b }) => `(${b})` }),
  ];
  await using app = await App.start([member("a"), member("b"), member("c"), member("d"), router()], {
    overrides,
  });
  assertEquals(app.get(key("Router")), ["fake", "(b)", "c", "d"]);
  await app.replace(Bean.value(key("c"), "new"));
  await app.replace(member("a"));
  assertEquals(app.get(key("Router")), ["a", "(b)", "new", "d"]);
});

Deno.test("a replacement may join a group, and leaves it if it fails", async () => {
  const { t, member, router } = setUp();
  await using app = await App.start([t.bean("a"), member("b"), router()]);
  await assertRejects(() => app.replace(member("a", { init: throws("no") })), StartError);
  assertEquals(app.get(key("Router")), ["b"]);
  await app.replace(member("a"));
  assertEquals(app.get(key("Router")), ["a", "b"]);
});

Deno.test("a child sees its parent's members and then its own, and the parent only its own", async () => {
  const { member, router } = setUp();
  await using app = await App.start([member("a")]);
  const child = await app.child([member("b"), router()]);
  const grandchild = await (await child.child([])).child([member("c")]);
  assertEquals([app.get(Routes), child.get(key("Router")), grandchild.get(Routes)], [["a"], ["a", "b"], [
    "a",
    "b",
    "c",
  ]]);
  await app.replace(Bean.value(key("a"), "new"));
  assertEquals([child.get(key("Router")), grandchild.get(Routes)], [["new", "b"], ["new", "b", "c"]]);
});

Deno.test("a child sees a member that its parent's group gains later", async () => {
  const { t, member, router } = setUp();
  await using app = await App.start([t.bean("a")]);
  const children = [
    await app.child([member("b"), router()]),
    await app.child([router()]),
    await app.child([]),
  ];
  assertEquals(children.map((child) => child.get(Routes)), [["b"], [], []]);
  await app.replace(member("a"));
  assertEquals(children.map((child) => child.get(Routes)), [["a", "b"], ["a"], ["a"]]);
  assertEquals(children[0].get(key("Router")), ["a", "b"]);
});

Deno.test("the rules on lifetimes apply to each member", async () => {
  const { t, member, router } = setUp();
  const members = [member("a"), member("s", { lifetime: "scoped" }), member("t", { lifetime: "transient" })];
  assertThrows(
    () => App.plan([members, router()]),
    WiringError,
    `singleton "Router" needs scoped "s" through "Routes"`,
  );
  await using app = await App.start([members, member("l", { lazy: true }), router({ lifetime: "scoped" })]);
  assertEquals(t.of("acquire"), ["a"]);
  for (const _ of [1, 2]) {
    assertEquals(await app.withScope((scope) => scope.resolve(key("Router"))), ["a", "s", "t", "l"]);
  }
  assertEquals(t.of("release").sort(), ["Router", "Router", "s", "s", "t", "t"]);
});

Deno.test("a singleton reaches scoped members through a provider of the group", async () => {
  const { member } = setUp();
  const router = Bean.define("router", { needs: { all: Bean.provider(Routes) }, acquire: ({ all }) => all });
  await using app = await App.start([router, member("s", { lifetime: "scoped" })]);
  assertEquals(await app.withScope(app.get(router)), ["s"]);
});

Deno.test("only keeps the members of a group that is needed or named, and no others", () => {
  const { t, member, router } = setUp();
  const beans = [member("a"), member("b"), router(), t.bean("Other")];
  const kept = (only: Loose) => [...App.plan(beans, { only: [only] }).beans].sort();
  assertEquals(kept(key("Router")), ["Router", "Routes", "a", "b"]);
  assertEquals([kept(Routes), kept(key("a"))], [["Routes", "a", "b"], ["Routes", "a"]]);
});

Deno.test("a member starts before the group's user, and a cycle through a group is named", async () => {
  const { t, member, router } = setUp();
  await (await App.start([router({ start() {} }), member("a", { start() {}, phase: 5 })])).close();
  assertEquals(t.of("start"), ["a", "Router"]);
  assertThrows(
    () => App.plan([router(), member("a", { needs: ["Router"] })]),
    WiringError,
    "Router -> Routes -> a -> Router",
  );
});

Deno.test("a group and a bean cannot share a name", () => {
  const { t, member } = setUp();
  assertThrows(
    () => App.plan([member("a"), t.bean("Routes")]),
    WiringError,
    `two different beans for "Routes"`,
  );
});

Deno.test("a member that is hidden in a layer is warned of", async () => {
  const { t, member } = setUp();
  await using app = await App.start([Layer.provide(t.bean("Outer") as Loose, member("a")) as Loose]);
  assertEquals(app.report().warnings.map(({ bean }) => bean), ["a"]);
});
