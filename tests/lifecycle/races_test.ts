import { assert, assertEquals, assertRejects } from "@std/assert";
import { App, Bean, ClosedError, CloseError, StartError } from "@beanpole/core";
import { aborted, gate, hang, isPending, key, type LooseApp, throws, Trace } from "../support/beans.ts";
import { idle, ManualClock, turn } from "../support/clock.ts";

Deno.test("a lazy build that a close overtakes is aborted, and released before what it needs", async () => {
  const t = new Trace();
  const app = await App.start([
    t.bean("Db"),
    t.bean("Lazy", { lazy: true, needs: ["Db"], init: (_self, _deps, { signal }) => aborted(signal) }),
  ]);
  await Promise.all([assertRejects(() => app.resolve(key("Lazy")), ClosedError, `"Lazy"`), app.close()]);
  assertEquals(t.of("release"), ["Lazy", "Db"]);
});

Deno.test("a scope that closes during a build waits for it, and releases it", async () => {
  const t = new Trace();
  const acquire = gate();
  await using app = await App.start([t.bean("Tx", { lifetime: "scoped", acquire: acquire.wait })]);
  const scope = app.scope();
  const calls = Promise.all([assertRejects(() => scope.resolve(key("Tx")), ClosedError), scope.close()]);
  assert(await isPending(calls));
  acquire.open({});
  await calls;
  assertEquals(t.log, ["acquire Tx", "release Tx"]);
});

Deno.test("a child that is booting when its parent closes is rolled back first", async () => {
  const t = new Trace();
  const app = await App.start([t.service("Db")]);
  const child = app.child([
    t.service("Plugin", { needs: ["Db"], start: (_self, _deps, { signal }) => aborted(signal) }),
  ]);
  await Promise.all([assertRejects(() => child, StartError), app.close()]);
  t.assertOrder("release Plugin", "stop Db", "release Db");
});

Deno.test("replace waits for work that holds the old bean, and new work gets the new one", async () => {
  const t = new Trace();
  const work = gate();
  await using app = await App.start([t.bean("Db", { acquire: () => "old" })]);
  const early = app.withScope((scope) =>
    scope.resolve(key("Db")).then(work.wait).then(() => scope.resolve(key("Db")))
  );
  await work.reached;
  const swap = app.replace(t.bean("Db", { acquire: () => "new" }));
  assert(await isPending(swap));
  const late = app.withScope((scope) => scope.resolve(key("Db")));
  assertEquals([await isPending(late), t.of("release")], [true, []]);
  work.open();
  assertEquals(await Promise.all([early, late, swap]), ["old", "new", undefined]);
});

Deno.test("replace may be called from a scope that uses the bean", async () => {
  await using app = await App.start([Bean.value(key("Db"), "old")]);
  const seen = await app.withScope(async (scope) => {
    const before = await scope.resolve(key("Db"));
    await app.replace(Bean.value(key("Db"), "new"));
    return [before, await scope.resolve(key("Db"))];
  });
  assertEquals(seen, ["old", "new"]);
});

Deno.test("a close during replace does not bring the old bean back", async () => {
  const t = new Trace();
  const app = await App.start([t.bean("A")]);
  const swap = assertRejects(
    () => app.replace(t.bean("A", { init: (_self, _deps, { signal }) => aborted(signal) })),
    ClosedError,
  );
  await idle();
  await Promise.all([swap, app.close()]);
  assertEquals([t.of("acquire"), t.of("release")], [["A", "A"], ["A", "A"]]);
});

Deno.test("an app that starts while a shared bean is being released gets a new one afterwards", async () => {
  const t = new Trace();
  const release = gate();
  const pool = Bean.shared(t.bean("Pool", { release: release.wait }));
  const closing = (await App.start([pool])).close();
  await release.reached;
  const next = App.start([pool]);
  assertEquals([await isPending(next), t.of("acquire")], [true, ["Pool"]]);
  release.open();
  await Promise.all([closing, (await next).close()]);
  assertEquals(t.of("release"), ["Pool", "Pool"]);
});

Deno.test("work that was waiting for a bean keeps it when a replace is queued behind the boot", async () => {
  const t = new Trace();
  const [init, work] = [gate(), gate()];
  let app!: LooseApp;
  const boot = App.start([t.bean("Db", { init: (_self, _deps, ctx) => (app = ctx.app, init.wait()) })]);
  const calls = Promise.all([
    app.replace(t.bean("Db")),
    app.withScope((scope) => scope.resolve(key("Db")).then(work.wait)),
  ]);
  init.open();
  await boot;
  assertEquals([await isPending(calls), t.of("release")], [true, []]);
  work.open();
  await calls;
  await app.close();
});

Deno.test("a build that fails after its only asker has gone is told to onEvent", async () => {
  const t = new Trace();
  const init = gate();
  const causes: unknown[] = [];
  await using app = await App.start([t.bean("Lazy", { lazy: true, init: init.wait })], {
    onEvent: (event) => event.type === "error" && causes.push(event.cause),
  });
  const scope = app.scope();
  await Promise.all([assertRejects(() => scope.resolve(key("Lazy")), ClosedError), scope.close()]);
  init.fail("unheard");
  await idle();
  assertEquals([causes, t.of("release")], [["unheard"], ["Lazy"]]);
});

Deno.test("a failure inside a layer is reported, even if the boot is aborted during its rollback", async () => {
  const release = gate();
  const controller = new AbortController();
  const inner = new Trace().bean("Inner", { init: throws("first"), release: release.wait });
  const boot = App.start([Bean.fromLayer(inner, { provides: [key("Inner")] })], {
    signal: controller.signal,
  });
  await release.reached;
  controller.abort();
  release.open();
  assertEquals((await assertRejects(() => boot, StartError)).suppressed, [{
    bean: "Inner",
    step: "init",
    cause: "first",
  }]);
});

Deno.test("a shared bean is held to its app's deadlines, in a rollback and past closeTimeout", async () => {
  const t = new Trace();
  const clock = new ManualClock();
  const { context } = clock;
  const broken = Bean.shared(t.bean("Broken", { init: throws("no"), release: hang }));
  await assertRejects(
    () => clock.through(App.start([broken], { context, releaseTimeout: 5 })),
    StartError,
    "(5 ms)",
  );
  const app = await App.start([Bean.shared(t.service("Stuck", { stop: hang }))], {
    context,
    closeTimeout: 20,
  });
  await assertRejects(() => clock.through(app.close()), CloseError);
  assertEquals([t.of("release"), clock.now, clock.timers.size], [["Broken", "Stuck"], 25, 0]);
});

Deno.test("past closeTimeout, a shared bean's needs are still released before the close settles", async () => {
  const t = new Trace();
  const clock = new ManualClock();
  const beans = [t.bean("Base"), t.bean("Stuck", { needs: ["Base"], init: hang, release: hang })].map(
    Bean.shared,
  );
  const boot = App.start(beans, { context: clock.context, startTimeout: 1, closeTimeout: 20 });
  assertEquals(await clock.through(boot.catch(() => t.of("release")) as Promise<unknown>), ["Stuck", "Base"]);
});

/** Each of its hooks takes one turn of the event loop, and checks that the bean's needs are alive throughout. */
function world() {
  const live = new Set<object>();
  const running = new Set<object>();
  const faults: string[] = [];
  const work = async (what: string, deps: object) => {
    await turn();
    if (!Object.values(deps).every((need) => live.has(need))) faults.push(`${what} outlived a need`);
  };
  const bean = (name: string, needs: string[], more = {}) =>
    new Trace().bean(name, {
      needs,
      async acquire(deps) {
        await work(`acquire ${name}`, deps);
        const self = { name };
        return live.add(self), self;
      },
      init: (_, deps) => work(`init ${name}`, deps),
      release: (self, deps) =>
        work(`release ${name}`, deps).then(() => live.delete(self) || faults.push(`${name} released twice`)),
      ...more,
    });
  const service = (name: string, needs: string[]) =>
    bean(name, needs, {
      start: (self: object, deps: object) => work(`start ${name}`, deps).then(() => running.add(self)),
      stop: (self: object, deps: object) =>
        work(`stop ${name}`, deps).then(() => running.delete(self) || faults.push(`${name} stopped twice`)),
    });
  const beans = [
    service("Db", []),
    service("Api", ["Db"]),
    bean("Lazy", ["Db"], { lazy: true }),
    bean("Tx", ["Lazy"], { lifetime: "scoped" }),
  ];
  const actions: Record<string, (app: LooseApp) => Promise<unknown>> = {
    "a lazy build": (app) => app.resolve(key("Lazy")),
    "a scope": (app) => app.withScope(async (scope) => work("work", [await scope.resolve(key("Tx"))])),
    "a child": (app) => app.child([service("Plugin", ["Lazy"])]),
    replace: (app) => app.replace(service("Db", [])),
    stop: (app) => app.stop(),
    close: (app) => app.close(),
  };
  return { live, running, faults, beans, actions };
}

for (const first of Object.keys(world().actions)) {
  for (const second of Object.keys(world().actions)) {
    Deno.test(`${first} races ${second}, at every offset`, async () => {
      for (let offset = 0; offset < 14; offset++) {
        const { live, running, faults, beans, actions } = world();
        const app = await App.start(beans);
        const calls = [Promise.allSettled([actions[first](app)])];
        for (let count = 0; count < offset; count++) await turn();
        calls.push(Promise.allSettled([actions[second](app)]));
        for (const [result] of await Promise.all(calls)) {
          if (result.status === "fulfilled") continue;
          const cutByClose = result.reason instanceof ClosedError ||
            result.reason.cause instanceof ClosedError;
          if (!cutByClose || ![first, second].includes("close")) {
            throw new Error(`offset ${offset}`, { cause: result.reason });
          }
        }
        await app.close();
        assertEquals([faults, [...live], [...running]], [[], [], []], `offset ${offset}`);
      }
    });
  }
}

Deno.test("a child can be stopped after its parent's close has cut its start short", async () => {
  const t = new Trace();
  const slow = gate();
  const app = await App.start([]);
  const child = await app.child([t.service("A", { autoStart: false, start: slow.wait })]);
  await child.stop();
  const starting = assertRejects(() => child.start(), ClosedError);
  await slow.reached;
  const ends = [child.stop(), app.stop(), app.close()];
  slow.open();
  await Promise.all([starting, ...ends]);
  assertEquals(t.of("stop"), ["A"]);
});
