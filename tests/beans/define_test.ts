import { assertEquals, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import { App, Bean, StartError, WiringError } from "@beanpole/core";
import { key, type Loose, throws, Trace } from "../support/beans.ts";

function pair(t = new Trace()) {
  const config = Bean.define("config", {
    acquire: () => ({ url: "real" }),
    release: t.note("release config"),
  });
  const db = Bean.define("db", {
    needs: { config },
    acquire: ({ config }) => ({ url: config.url }),
    release: t.note("release db"),
  });
  return { t, config, db };
}

Deno.test("a defined bean is its own key, in needs, get and resolve", async () => {
  const { t, config, db } = pair();
  const app = await App.start([db, config]);
  assertEquals(app.get(db), { url: "real" });
  assertStrictEquals(await app.resolve(db), app.get(db));
  await app.close();
  assertEquals(t.log, ["release db", "release config"]);
});

Deno.test("a defined bean is an Effect layer and an Effect key", async () => {
  const { t, config, db } = pair();
  assertEquals([Layer.isLayer(db), Context.isKey(db)], [true, true]);
  const program = Effect.gen(function* () {
    return (yield* db).url;
  });
  assertEquals(await Effect.runPromise(Effect.provide(program, Layer.provide(db, config))), "real");
  assertEquals(t.log, ["release db", "release config"]);
  assertEquals(await Effect.runPromise(Effect.provide(program, db.pipe(Layer.provide(config)))), "real");
  assertEquals(Effect.runSync(Effect.provideService(program, db, { url: "given" })), "given");
});

Deno.test("a defined bean is the key of its fake, in overrides, children and replacements", async () => {
  const { config, db } = pair();
  await using app = await App.start([db, config], { overrides: [Bean.value(config, { url: "fake" })] });
  assertEquals(app.get(db).url, "fake");
  const child = await app.child([db, Bean.value(config, { url: "child" })]);
  assertEquals([child.get(db).url, app.get(db).url], ["child", "fake"]);
  await app.replace(config);
  assertEquals([child.get(db).url, app.get(db).url], ["child", "real"]);
});

Deno.test("a defined bean that is shared is still its own key", async () => {
  const { t, config } = pair();
  const shared = Bean.shared(config);
  const [first, second] = [await App.start([shared]), await App.start([shared])];
  assertStrictEquals(first.get(shared), second.get(config));
  await first.close();
  assertEquals(t.log, []);
  await second.close();
  assertEquals(t.log, ["release config"]);
});

Deno.test("a defined bean with no acquire has the value undefined, and its hooks run", async () => {
  const t = new Trace();
  const worker = Bean.define("worker", { start: t.note("start"), stop: t.note("stop") });
  const app = await App.start([worker]);
  assertEquals(app.get(worker), undefined);
  await app.close();
  assertEquals(t.log, ["start", "stop"]);
});

Deno.test("Layer.provide hides a bean inside a module, and it keeps its lifecycle", async () => {
  const { t, config, db } = pair();
  const app = await App.start([Layer.provide(db, config)]);
  assertEquals(app.get(db).url, "real");
  assertThrows(() => app.get(config as Loose), WiringError, "no such bean");
  await app.close();
  assertEquals(t.log, ["release db", "release config"]);
});

Deno.test("Bean.key makes a key for an input, or for one of several implementations", async () => {
  const User = Bean.key<string>()("User");
  const Greeting = Bean.key<string>()("Greeting");
  const french = Bean.make(Greeting, {
    lifetime: "scoped",
    needs: { user: User },
    acquire: ({ user }) => `salut ${user}`,
  });
  await using app = await App.start([french, Bean.input(User)]);
  assertEquals(
    await app.withScope((scope) => scope.resolve(Greeting), [Bean.value(User, "ada")]),
    "salut ada",
  );
});

Deno.test("lists nest to any depth and skip false and null, in apps, children and overrides", async () => {
  const { config, db } = pair();
  const overrides = [null, [[Bean.value(config, { url: "fake" })], false]] as const;
  await using app = await App.start([false, [[[db]], null], [], [config, [config]]], { overrides });
  assertEquals(app.report().beans.map(({ name }) => name), ["db", "config"]);
  assertEquals(app.get(db).url, "fake");
  assertEquals((await app.child([[null, [config, db]]])).get(db).url, "real");
});

Deno.test("the check for a missing bean sees through lists", () => {
  const { db } = pair();
  // @ts-expect-error: the compiler sees it too
  assertThrows(() => App.plan([[[db], false]]), WiringError, `"config" is missing, and is needed by "db"`);
});

Deno.test("a wrong item of a nested list is refused by its place", () => {
  const loop: unknown[] = [];
  loop.push([loop]);
  const cases: [unknown, string][] = [
    [[[null, undefined]], "index 0 that has an item at index 1 that is undefined. An import cycle"],
    [[[true]], "is not a bean, but true"],
    [[0], "is not a bean, but 0"],
    [[() => []], "is a function. If it returns beans, call it"],
    [[Bean.group()("Routes")], `is the group "Routes", which need not be listed`],
    [loop, "contains itself"],
  ];
  for (const [list, message] of cases) assertThrows(() => App.plan(list as []), TypeError, message);
});

Deno.test("wrong names and keys are refused with what to write", () => {
  const { define, key: makeKey, group, optional, provider, make, value, input } = Bean as Loose;
  const Routes = group()("Routes");
  const ownKey = `"Routes" is a group, whose value is its members. Give the bean a key of its own`;
  const cases: [() => unknown, string][] = [
    [() => define("", {}), "the name must be a string that is not empty"],
    [() => define(key("Db"), {}), `but is the key "Db"`],
    [() => define("db"), `define bean "db": expected an object of fields`],
    [() => makeKey("User"), `Write Bean.key<T>()("name")`],
    [() => group("Routes"), `Write Bean.group<T>()("name")`],
    [() => optional(undefined), "An import cycle"],
    [() => provider(optional(key("Db"))), "must be a key"],
    [() => make(Routes, { acquire: () => [] }), ownKey],
    [() => value(Routes, []), ownKey],
    [() => input(Routes), ownKey],
    [() => define("a", { joins: [key("Db")] }), `is not a group, but the key "Db". Make one with Bean.group`],
    [() => define("a", { joins: Routes }), `"joins" must be an array`],
    [() => define("a", { when: false }), `"when" must be a function`],
  ];
  for (const [attempt, message] of cases) assertThrows(attempt, TypeError, message);
});

Deno.test("ctx.use with a function owns anything, returns it, and frees it once in its place", async () => {
  const t = new Trace();
  const worker = { close: t.note("inferred") };
  const bean = Bean.define("worker", {
    acquire(_, { use }) {
      assertEquals(use(7, (port) => t.log.push(`free ${port}`)), 7);
      return use(worker, (same) => t.log.push(`free ${same === worker}`));
    },
    init: throws(new Error("no")),
  });
  await assertRejects(() => App.start([bean]), StartError);
  assertEquals(t.log, ["free true", "free 7"]);
  const wrong = Bean.define("wrong", { acquire: (_, { use }) => use({}, "close" as Loose) });
  await assertRejects(() => App.start([wrong]), StartError, "the second argument must be a function");
});
