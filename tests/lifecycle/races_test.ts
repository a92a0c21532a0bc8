import { assert, assertEquals, assertRejects } from "@std/assert";
import { App, Bean, ClosedError, StartError } from "@beanpole/core";
import { aborted, gate, isPending, key, type LooseApp, throws, Trace } from "../support/beans.ts";
import { idle, turn } from "../support/clock.ts";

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
