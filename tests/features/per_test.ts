import { assert, assertEquals, assertRejects, assertStringIncludes, assertThrows } from "@std/assert";
import * as Effect from "effect/Effect";
import { App, type AppOptions, Bean, StartError, WiringError } from "@beanpole/core";
import { failing, timed } from "../support/app.ts";
import {
  aborted,
  gate,
  hang,
  isPending,
  key,
  type Loose,
  type Spec,
  throws,
  Trace,
} from "../support/beans.ts";
import { idle } from "../support/clock.ts";
import { deno, fixture } from "../support/process.ts";

const Tenant = key("Tenant");

async function tenants(spec: Spec = {}, options?: object, appOptions?: AppOptions) {
  const { t, clock, start, told, errors } = timed();
  const noting = (hook: "init" | "start" | "stop" | "release") => (self: Loose, deps: Loose, ctx: Loose) => {
    t.log.push(`${hook} ${deps.tenant}`);
    return (spec[hook] as Loose)?.(self, deps, ctx);
  };
  const define = (version: number) =>
    Bean.per(
      Tenant,
      Bean.make(key("Db"), {
        acquire: ({ tenant, config }: Loose) => ({ tenant, config, version }),
        ...spec as Loose,
        needs: { tenant: Tenant, config: key("Config") },
        ...Object.fromEntries(
          (["init", "start", "stop", "release"] as const).map((hook) => [hook, noting(hook)]),
        ),
      }),
      options,
    ) as Loose;
  const app = await start([Bean.input(Tenant), t.service("Config"), define(1)], appOptions);
  t.take();
  const use = (name: unknown, work: () => unknown = () => {}): Promise<Loose> =>
    app.withScope(async (scope) => {
      const db = await scope.resolve(key("Db"));
      await work();
      return db;
    }, [Bean.value(Tenant, name)]);
  /** A scope that asks for a tenant, and fails without waiting for it. */
  const leave = (name: unknown) =>
    assertRejects(() =>
      app.withScope(async (scope) => {
        scope.resolve(key("Db")).catch(() => {});
        await idle().then(throws("the caller has left"));
      }, [Bean.value(Tenant, name)])
    );
  const row = () => app.report().beans.find(({ name }) => name === "Db")!;
  return { t, clock, told, errors, app, use, leave, row, define };
}

Deno.test("each key has one instance, built and started once however many ask, and compared as a Map does", async () => {
  const { t, app, use, clock } = await tenants({ init: idle });
  const [a, again, b] = await Promise.all([use("a"), use("a"), use("b")]);
  assert(a === again && a === await use("a") && a !== b && await use(NaN) === await use(NaN));
  assert(await use({}) !== await use({}));
  assertEquals([t.of("start").slice(0, 3), t.of("stop")], [["a", "b", "NaN"], []]);
  await app.close();
  t.assertOrder("stop a", "stop Config", "release a", "release Config");
  assertEquals(clock.timers.size, 0);
});

Deno.test("an instance goes once it has been idle for that long, never under a scope, and is followed by a new one", async () => {
  const [working, releasing] = [gate(), gate()];
  const { t, app, use, clock } = await tenants({ release: releasing.wait });
  const first = await use("a");
  await clock.advance(299_999);
  const busy = use("a", working.wait);
  await clock.advance(900_000);
  working.open();
  await busy;
  await clock.advance(299_999);
  assertEquals(t.take(), ["init a", "start a"]);
  await clock.advance(1);
  const next = use("a");
  assertEquals([await isPending(next), t.take(), (await app.health()).status], [
    true,
    ["stop a", "release a"],
    "up",
  ]);
  releasing.open();
  assert(await next !== first);
  await app.close();
});

Deno.test("at max the one idle longest makes room before another is built, and if none is idle the scope is refused", async () => {
  const [working, releasing] = [gate(), gate()];
  const { t, app, use } = await tenants({ release: releasing.wait }, { max: 2 });
  for (const name of ["a", "b", "a"]) await use(name);
  t.take();
  const busy = [use("c", working.wait), use("a", working.wait)];
  await idle();
  assertEquals(t.take(), ["stop b", "release b"]);
  await assertRejects(() => use("d"), StartError, `"max" is 2`);
  await assertRejects(() => use("b"), StartError, `"max" is 2`);
  releasing.open();
  working.open();
  await Promise.all(busy);
  assertEquals(t.take(), ["init c", "start c"]);
  await app.close();
});

Deno.test("a failed build fails only the scopes that asked, is rolled back and is not remembered", async () => {
  const fail = failing(1);
  const { t, app, use, told } = await tenants({ init: () => idle().then(fail) }, { max: 1 });
  const errors = await Promise.all([1, 2].map(() => assertRejects(() => use("a"), StartError, "failure 1")));
  assertEquals([errors[1].bean, errors[1].step, t.take(), told()], [
    "Db",
    "init",
    ["init a", "release a"],
    [],
  ]);
  assertEquals([(await use("b")).tenant, (await use("a")).tenant], ["b", "a"]);
  await app.close();
});

Deno.test("it has retry, processors and its needs as Effect services, and shows in the report and the plan", async () => {
  const spec: Spec = {
    acquire: () => Effect.map(Tenant, String),
    init: failing(1),
    retry: { times: 1, delay: 5 },
  };
  const afterInit = (value: unknown, { name }: Loose) => name === "Db" ? `(${value})` : undefined;
  const { app, use, clock, define } = await tenants(spec, {}, { processors: [{ afterInit }] });
  assertEquals(await clock.through(use("a")), "(a)");
  const { state, tries } = app.report().beans.find(({ name }) => name === "Db")!;
  assertEquals([state, tries], ["running", 2]);
  assertStringIncludes(
    App.plan([Bean.input(Tenant), new Trace().bean("Config"), define(1)]).toMermaid(),
    "per Tenant retry",
  );
  await app.close();
});

Deno.test("a failed task ends that instance once its scopes have, and a failed check only degrades the app", async () => {
  const [task, working] = [gate(), gate()];
  let forks = 0;
  const { t, app, use, told } = await tenants({
    start: (_self, _deps, { fork }) => forks++ === 0 && fork(task.wait),
    check: ({ tenant }) => tenant !== "b",
  });
  const busy = use("a", working.wait);
  await working.reached;
  task.fail(new Error("no"));
  const next = idle().then(() => use("a"));
  await idle();
  assertEquals([await isPending(next), t.of("stop"), told()], [true, [], ["fork Db"]]);
  working.open();
  assert(await busy !== await next);
  assertEquals([t.of("release"), (await app.health()).status], [["a"], "up"]);
  await use("b");
  assertEquals((await app.health()).status, "degraded");
  await app.close();
});

for (const way of ["close", "replace a need", "replace it"]) {
  Deno.test(`to ${way}, an instance goes after the scopes that use it, and before its needs`, async () => {
    const working = gate();
    const { t, app, use, define, clock } = await tenants();
    await use("idle");
    const busy = use("a", () => working.wait().then(t.note("worked")));
    await working.reached;
    const ending = way === "close"
      ? app.close()
      : app.replace(way === "replace it" ? define(2) : t.service("Config"));
    assert(await isPending(ending));
    working.open();
    const [old] = await Promise.all([busy, ending]);
    t.assertOrder("worked", "stop a", "release a", ...way === "replace it" ? [] : ["release Config"]);
    assertEquals(t.of("release").includes("idle"), true);
    if (way !== "close") {
      const { version, config } = await use("a");
      assertEquals([version, config === old.config], way === "replace it" ? [2, true] : [1, false]);
    }
    await app.close();
    assertEquals(clock.timers.size, 0);
  });
}

Deno.test("app.stop and app.start reach the instances, and a release that hangs is reported and makes room", async () => {
  const { t, app, use, clock, told } = await tenants({ release: ({ tenant }) => tenant === "a" && hang() }, {
    max: 1,
  });
  await use("a");
  await app.stop();
  await app.start();
  assertEquals(t.take().slice(2), ["stop a", "stop Config", "start Config", "start a"]);
  assertEquals([(await clock.through(use("b"))).tenant, told()], ["b", ["release Db"]]);
  await app.close();
});

Deno.test("a need that is neither the key nor a singleton, and other wrong input, is refused before any hook runs", () => {
  const t = new Trace();
  const others = [
    Bean.input(Tenant),
    t.bean("S", { lifetime: "scoped" }),
    t.bean("T", { lifetime: "transient" }),
    t.bean("One"),
  ];
  for (const need of ["S", "S()", "T"]) {
    assertThrows(
      () => App.plan([others, Bean.per(Tenant, t.bean("Db", { needs: [need] }))]),
      WiringError,
      "may need only",
    );
  }
  assertThrows(
    () => App.plan([others, Bean.per(key("One"), t.bean("Db"))]),
    WiringError,
    "must be scoped or an input",
  );
  assertThrows(() => App.plan([Bean.per(Tenant, t.bean("Db"))]), WiringError, `"Tenant" is missing`);
  assertThrows(
    () => App.plan([others, Bean.per(Tenant, t.bean("Db")), t.bean("Api", { needs: ["Db"] })]),
    WiringError,
    "outlive",
  );
  assertThrows(
    () => Bean.per(Tenant, t.bean("Db"), { max: 0 }),
    TypeError,
    `"max" must be a positive integer`,
  );
  assertThrows(() => Bean.per(Tenant, others[1]), TypeError, "must be singleton");
  assertThrows(() => Bean.per(Tenant, Bean.shared(t.bean("Db"))), TypeError, "there can be only one");
});

Deno.test("a test may override the key with one value", async () => {
  const { app } = await tenants({}, {}, { overrides: [Bean.value(Tenant, "acme")] });
  assertEquals((await app.withScope((scope) => scope.resolve(key("Db")))).tenant, "acme");
  await app.close();
});

Deno.test("a tenant that waited for a place and was abandoned is never built, even across a replacement", async () => {
  const releasing = gate();
  const { t, app, use, leave } = await tenants({ release: releasing.wait }, { max: 1 });
  await use("a");
  await leave("b");
  const replacing = app.replace(t.service("Config"));
  await idle();
  releasing.open();
  await replacing;
  assertEquals(t.of("init"), ["a", "Config"]);
  assert(await use("b") === await use("b"));
  await app.close();
});

Deno.test("a build that no scope waits for is aborted, and its place is freed", async () => {
  for (const respondsToSignal of [true, false]) {
    const signals: AbortSignal[] = [];
    const { app, use, leave, clock, told } = await tenants({
      acquire: ({ tenant }, { signal }) =>
        signals.push(signal) > 1 ? { tenant } : respondsToSignal ? aborted(signal) : hang(),
    }, { max: 1 });
    await leave("a");
    assert(signals[0].aborted);
    assertEquals([(await clock.through(use("a"))).tenant, clock.now], ["a", respondsToSignal ? 0 : 1000]);
    await clock.advance(30_000);
    assertEquals(told(), respondsToSignal ? [] : ["acquire Db"]);
    await app.close();
  }
});

Deno.test("a build goes on while any scope still waits for it", async () => {
  const building = gate();
  const { t, app, use, leave } = await tenants({ init: building.wait });
  const [left, waiting] = [leave("a"), use("a")];
  await left;
  building.open();
  assertEquals([(await waiting).tenant, t.of("init")], ["a", ["a"]]);
  await app.close();
});

for (const way of ["close", "replace"]) {
  Deno.test(`in a ${way}, a tenant that a scope has stops before its need`, async () => {
    const working = gate();
    const { t, app, use } = await tenants();
    const busy = use("a", () => working.wait().then(t.note("worked")));
    await working.reached;
    const ending = way === "close" ? app.close() : app.replace(t.service("Config"));
    await idle();
    working.open();
    await Promise.all([busy, ending]);
    t.assertOrder("worked", "stop a", "stop Config", "release a", "release Config");
    await app.close();
  });
}

Deno.test("the need of a tenant stops once that tenant is free, though another scope waits for that stop", async () => {
  const [working, stopped] = [gate(), gate()];
  const { t, app, use } = await tenants();
  await app.replace(t.service("Config", { stop: stopped.open }));
  const scopes = [use("a", working.wait), app.withScope(stopped.wait)];
  await working.reached;
  const closing = app.close();
  await idle();
  working.open();
  await Promise.all([...scopes, closing]);
});

Deno.test("a scope in flight during a replacement is given a tenant that runs", async () => {
  const stopping = gate();
  const { t, app, use } = await tenants();
  await app.replace(t.service("Config", { stop: stopping.wait }));
  await use("a");
  const replacing = app.replace(t.service("Config"));
  await stopping.reached;
  assertEquals(t.take().slice(-2), ["stop a", "stop Config"]);
  await use("a", () => assertEquals(t.take(), ["start a"]));
  stopping.open();
  await replacing;
  await app.close();
});

Deno.test("a tenant whose need has been stopped runs only while a scope has it", async () => {
  const { t, app, use } = await tenants();
  await app.stop(key("Config"));
  await use("a").then(idle);
  assertEquals(t.take(), ["stop Config", "init a", "start a", "stop a", "release a"]);
  await app.close();
});

Deno.test("at max a new tenant takes the place of an idle one, and does not wait for a release that hangs", async () => {
  for (const hangsEarlier of [true, false]) {
    const { app, use, clock } = await tenants({ release: ({ tenant }) => tenant === "a" && hang() }, {
      max: 2,
    });
    for (const name of ["a", "b"]) await use(name);
    if (hangsEarlier) app.evict(key("Db"), "a");
    assertEquals([(await clock.through(use("c"))).tenant, clock.now], ["c", hangsEarlier ? 0 : 1000]);
    await clock.advance(30_000);
    await app.close();
  }
});

Deno.test("a tenant that is leaving, or whose build fails, says nothing of the others", async () => {
  const stopping = gate();
  const { app, use, row } = await tenants({
    init: ({ tenant }) => tenant === "bad" && Promise.reject(new Error("no")),
    stop: (self) => (self.isStopped = true, stopping.wait()),
    check: (self) => !self.isStopped,
  });
  for (const name of ["a", "b"]) await use(name);
  app.evict(key("Db"), "a");
  await assertRejects(() => use("bad"), StartError, `"Db" for "bad" failed in init`);
  assertEquals(await app.health(), { status: "up", checks: [{ bean: "Db", key: "b", status: "up" }] });
  assertEquals(row().state, "running");
  stopping.open();
  await app.close();
});

Deno.test("the report, health and onEvent name each tenant, as text", async () => {
  const { app, use, row, errors } = await tenants({ check: ({ tenant }) => tenant === 7 });
  assertEquals(row().instances, []);
  await use(7);
  await use({ id: "a\x1b[2J", password: "secret" }, async () => {
    const { checks } = await app.health();
    assertEquals([checks[1].key, checks[1].message], ["a\\x1b[2J", "its check gave false"]);
    assertEquals(row().instances, [
      { key: "7", state: "running", scopes: 0, health: "up" },
      { key: "a\\x1b[2J", state: "running", scopes: 1, health: "down" },
    ]);
  });
  assertEquals(errors.map(({ key, step }) => [key, step]), [["a\\x1b[2J", "check"]]);
  await app.close();
  assertEquals([row().state, row().instances], ["released", []]);
});

Deno.test("evict retires a tenant: scopes that have it keep it, and the next scope gets a new one", async () => {
  const { t, app, use } = await tenants();
  let next: unknown;
  const first = await use("a", async () => {
    assertEquals([app.evict(key("Db"), "a"), app.evict(key("Db"), "a"), app.evict(key("Db"), "b")], [
      true,
      false,
      false,
    ]);
    next = await use("a");
    assertEquals(t.of("stop"), []);
  });
  await idle();
  assert(first !== next && next === await use("a"));
  assertEquals(t.of("release"), ["a"]);
  assertThrows(() => app.evict(key("Config"), "a"), WiringError, "Bean.per");
  await app.close();
  assertEquals(app.evict(key("Db"), "a"), false);
});

Deno.test("a scope that outlasts a tenant whose task has failed is not told of success", async () => {
  const [task, working] = [gate(), gate()];
  const { t, app, use, clock } = await tenants({ start: (_self, _deps, { fork }) => fork(task.wait) });
  const busy = use("a", working.wait);
  await working.reached;
  task.fail(new Error("no"));
  await clock.advance(30_000);
  assertEquals(t.of("release"), ["a"]);
  working.open();
  await assertRejects(() => busy, Error, "released under it");
  await app.close();
});

Deno.test("a key that is a new, equal object for each scope is warned of", async () => {
  const { app, use } = await tenants();
  const known = { id: 1 };
  for (const tenant of [known, known, { id: 2 }]) await use(tenant);
  assertEquals(app.report().warnings, []);
  await use({ id: 1 });
  assertStringIncludes(app.report().warnings[0].message, "different objects with the same contents");
  await app.close();
});

Deno.test("an idle tenant does not keep a finished program alive", async () => {
  assertEquals((await deno(["run", "-A", fixture("idle_tenant.ts")]).done).stdout, "acme\n");
});

Deno.test("a tenant whose start fails for a waiting scope is still restarted for the scope that has it", async () => {
  const [task, working] = [gate(), gate()];
  let starts = 0;
  const { t, app, use, clock } = await tenants({
    start: (_self, _deps, { fork }) =>
      ++starts === 1 ? fork(task.wait) : starts === 2 && throws("still down")(),
    restart: { times: 5, delay: 1000 },
  });
  const busy = use("a", working.wait);
  await working.reached;
  task.fail(new Error("lost"));
  await idle();
  await assertRejects(() => use("a"), StartError, "still down");
  await clock.advance(5000);
  const next = await use("a");
  working.open();
  assertEquals([next === await busy, starts, t.of("release")], [true, 3, []]);
  await app.close();
});

Deno.test("a tenant that cannot start again does not fail the start of the app", async () => {
  let isDown = false;
  const { t, app, use, told } = await tenants({
    start: ({ tenant }) => isDown && tenant === "a" && throws("no")(),
  });
  for (const name of ["a", "b"]) await use(name);
  await app.stop();
  isDown = true;
  await app.start().then(idle);
  assertEquals([app.state, told(), t.of("release")], ["running", ["start Db"], ["a"]]);
  await app.close();
});

Deno.test("a tenant whose task fails during its build is not handed out, and does not block the next", async () => {
  let builds = 0;
  const { app, use } = await tenants({
    init: (_self, _deps, { fork }) => ++builds === 1 && (fork(throws("no")), idle()),
  });
  await assertRejects(() => use("a"), StartError, "failed in fork");
  assertEquals((await use("a")).tenant, "a");
  await app.close();
});

Deno.test("a tenant that has no stop does not put off the stop of its needs", async () => {
  const { t, start } = timed();
  const working = gate();
  const app = await start([
    Bean.input(Tenant),
    t.service("Queue", { stop: working.open }),
    Bean.per(Tenant, t.bean("Db", { needs: ["Queue"] })),
  ]);
  const busy = app.withScope((scope) => scope.resolve(key("Db")).then(working.wait), [Bean.value(Tenant, 1)]);
  await working.reached;
  await Promise.all([app.close(), busy]);
  t.assertOrder("stop Queue", "release Db", "release Queue");
});

Deno.test("a close that waits for the release of an evicted tenant reports that release's failure", async () => {
  const { app, use, clock } = await tenants({ release: hang });
  await use("a");
  app.evict(key("Db"), "a");
  await assertRejects(() => clock.through(app.close()), Error, `"Db" for "a" failed in release`);
});

Deno.test("a restart that hangs is aborted when its tenant must make room", async () => {
  const task = gate();
  let starts = 0;
  const { app, use, clock } = await tenants({
    start: (_self, _deps, { fork, signal }) =>
      ++starts === 1 ? fork(task.wait) : starts === 2 && aborted(signal),
    restart: { times: 1, delay: 0 },
  }, { max: 1 });
  await use("a");
  task.fail(new Error("lost"));
  await clock.advance(10);
  assertEquals([starts, (await use("b")).tenant], [2, "b"]);
  await app.close();
});

Deno.test("a sick bean that is nested in a tenant's layer only degrades the app, and the tenant is named", async () => {
  const { t, start } = timed();
  const layer = Bean.fromLayer(
    t.bean("Db", { check: () => false }) as Loose,
    { provides: [key("Db")] } as Loose,
  );
  await using app = await start([Bean.input(Tenant), Bean.per(Tenant, layer as Loose)]);
  await app.withScope((scope) => scope.resolve(key("Db")), [Bean.value(Tenant, "acme")]);
  const { status, checks } = await app.health();
  assertEquals([status, checks[0].key, app.report().beans[1].instances![0].health], [
    "degraded",
    "acme",
    "down",
  ]);
});

for (const step of ["init", "start", "init with retry"]) {
  Deno.test(`a startTimeout in ${step} frees the caller and the place while the rollback hangs`, async () => {
    const [releasing, boom] = [gate(), new Error("boom")];
    const { app, use, clock, told, errors } = await tenants({
      [step.split(" ")[0]]: ({ tenant }: Loose) => tenant === "sick" ? hang() : undefined,
      release: ({ tenant }) => tenant === "sick" ? releasing.wait() : undefined,
      startTimeout: 1000,
      retry: step === "init with retry" ? { times: 3, delay: 10 } : undefined,
    }, { max: 1 });
    const failing = Promise.all(
      [1, 2].map(() => assertRejects(() => use("sick"), StartError, "startTimeout")),
    );
    await clock.through(failing);
    assertEquals([(await use("well")).tenant, clock.now], ["well", 1500]);
    errors.length = 0;
    const closing = app.close();
    assert(await isPending(closing));
    releasing.fail(boom);
    await closing;
    assertEquals([told(), errors[0].cause, clock.timers.size], [["release Db"], boom, 0]);
  });
}

Deno.test("a tenant whose try times out and is rolled back quickly is still retried", async () => {
  const inits = [hang, () => {}];
  const { app, use, clock } = await tenants({
    init: () => inits.shift()!(),
    startTimeout: 1000,
    retry: { times: 1, delay: 2000 },
  });
  assertEquals([(await clock.through(use("a"))).tenant, inits], ["a", []]);
  await app.close();
});

Deno.test("a refusal at max is named QuotaExceededError", async () => {
  const working = gate();
  const { app, use } = await tenants({}, { max: 1 });
  const busy = use("a", working.wait);
  await working.reached;
  const error = await assertRejects(() => use("b"), StartError);
  assertEquals([error.name, (error.cause as Error).name], ["QuotaExceededError", "QuotaExceededError"]);
  working.open();
  await busy;
  await app.close();
});
