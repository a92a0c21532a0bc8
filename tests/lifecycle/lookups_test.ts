// Beans that a hook fetches for itself, with get or resolve.

import { assertEquals, assertRejects } from "@std/assert";
import * as Effect from "effect/Effect";
import { App, Bean, type HookContext, StartError } from "@beanpole/core";
import { gate, key, type Loose, type LooseApp, throws, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

const resolving = (name: string) => async (_: unknown, { app }: HookContext) => {
  await idle();
  return (app.currentScope() ?? app).resolve(key(name)).then((found) => ({ found }));
};

for (const lazy of [false, true]) {
  Deno.test(`${lazy ? "a lazy" : "an eager"} bean that a hook resolves outlives the hook's bean`, async () => {
    const t = new Trace();
    const app = await App.start([
      t.bean("Repo", { acquire: resolving("Db"), release: () => idle().then(t.note("flushed")) }),
      t.bean("Db", { lazy }),
    ]);
    await app.close();
    t.assertOrder("flushed", "release Db");
  });
}

Deno.test("so does one fetched with get, through a closure, in an Effect, in a task or in stop", async () => {
  let app: LooseApp;
  const get = () => app.get(key("Db"));
  const ways = [
    { acquire: get },
    { init: () => idle().then(get) },
    { init: () => Effect.andThen(Effect.yieldNow, Effect.sync(get)) },
    { init: (_self: unknown, _deps: unknown, { fork }: HookContext) => fork(get) },
  ];
  for (const way of [...ways, { stop: get }]) {
    const t = new Trace();
    const release = () => idle().then(t.note("flushed"));
    app = await App.start([t.bean("Repo", { lazy: true, release, ...way }), t.bean("Db")]);
    await app.resolve(key("Repo"));
    await app.close();
    t.assertOrder("flushed", "release Db");
  }
});

Deno.test("a scoped bean that a hook resolves outlives the hook's bean, in every scope", async () => {
  const t = new Trace();
  await using app = await App.start([
    t.bean("Repo", {
      lifetime: "scoped",
      acquire: resolving("Tx"),
      release: () => idle().then(t.note("flushed")),
    }),
    t.bean("Tx", { lifetime: "scoped" }),
  ]);
  for (let count = 0; count < 40; count++, t.take()) {
    await app.withScope((scope) => scope.resolve(key("Repo")));
    t.assertOrder("flushed", "release Tx");
  }
});

Deno.test("replace rebuilds a bean whose hook resolved the old one", async () => {
  const t = new Trace();
  await using app = await App.start([t.bean("Repo", { acquire: resolving("Db") }), Bean.value(key("Db"), 1)]);
  await app.replace(Bean.value(key("Db"), 2));
  assertEquals(app.get(key("Repo")), { found: 2 });
});

for (
  const [kind, spec] of Object.entries<Loose>({
    eager: {},
    lazy: { lazy: true },
    scoped: { lifetime: "scoped" },
  })
) {
  const build = async (beans: Bean<Loose>[], options = {}) => {
    await using app = await App.start(beans, options);
    await app.withScope((scope) => scope.resolve(key("A")));
  };

  Deno.test(`a hook that waits for a bean which needs its own is an error with the path (${kind})`, async () => {
    const t = new Trace();
    const a = t.bean("A", { ...spec, acquire: resolving("B") });
    const cycles = {
      "A -> B -> A": [t.bean("B", { ...spec, needs: ["A"] })],
      "A -> B -> C -> A": [t.bean("B", { ...spec, needs: ["C"] }), t.bean("C", { ...spec, needs: ["A"] })],
      "B -> A -> B": [t.bean("B", { ...spec, acquire: resolving("A") })],
    };
    for (const [path, others] of Object.entries(cycles)) {
      await assertRejects(() => build([a, ...others]), StartError, `there is a cycle: ${path}`);
    }
    await assertRejects(
      () => build([t.bean("A", { ...spec, acquire: resolving("A") })]),
      StartError,
      "A -> A",
    );
  });

  Deno.test(`a hook may wait for an independent bean under concurrency 1 (${kind})`, async () => {
    const t = new Trace();
    await build([
      t.bean("First", { ...spec, acquire: resolving("B") }),
      t.bean("A", { ...spec, needs: ["First", "B"] }),
      t.bean("B", { ...spec, needs: ["C"] }),
      t.bean("C", spec),
    ], { concurrency: 1 });
    assertEquals(t.of("acquire"), ["First", "C", "B", "A"]);
  });

  Deno.test(`a hook that waits for a bean which fails does not hold up the rollback (${kind})`, async () => {
    const t = new Trace();
    const error = await assertRejects(() =>
      build([
        t.bean("A", { ...spec, needs: ["Asker", "B"] }),
        t.bean("Asker", { ...spec, acquire: resolving("B") }),
        t.bean("B", { ...spec, init: () => idle().then(idle).then(throws("no")) }),
      ]), StartError);
    assertEquals([error.bean, error.suppressed], ["B", []]);
  });
}

Deno.test("a cycle through a hook's own scope or child is an error too", async () => {
  const t = new Trace();
  const ways = [
    (app: LooseApp) => app.withScope((scope) => scope.resolve(key("Tx"))),
    (app: LooseApp) => app.child([t.bean("Tx", { needs: ["A"] })]),
  ];
  for (const way of ways) {
    const a = t.bean("A", { init: (_self, _deps, { app }) => way(app) });
    const tx = t.bean("Tx", { lifetime: "scoped", needs: ["A"] });
    await assertRejects(() => App.start([a, tx]), StartError, "A -> Tx -> A");
  }
});

Deno.test("a hook may ask for a bean that needs its own, if it does not wait or is ready itself", async () => {
  const t = new Trace();
  const later = gate();
  const app = await App.start([
    t.service("A", {
      init: (_self, _deps, { app }) => void app.resolve(key("B")).then(later.open, later.fail),
      start: (_self, _deps, { app }) => app.resolve(key("B")),
    }),
    t.bean("B", { needs: ["A"] }),
  ]);
  assertEquals((await later.wait()).name, "B");
  await app.close();
  assertEquals(t.of("release"), ["B", "A"]);
});
