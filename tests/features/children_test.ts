import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import { App, Bean, ClosedError, CloseError, StartError, WiringError } from "@beanpole/core";
import { timed } from "../support/app.ts";
import { aborted, gate, key, summary, throws, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

const boom = new Error("boom");

Deno.test("a child sees and may shadow its parent's beans, and releases only its own", async () => {
  const t = new Trace();
  await using app = await App.start([
    t.bean("Db"),
    Bean.value(key("Name"), "parent"),
    t.bean("Greeter", { needs: ["Name"], lazy: true }),
  ]);
  const child = await app.child([
    Bean.value(key("Name"), "child"),
    t.bean("Own", { needs: ["Db", "Name", "Greeter"] }),
  ]);
  assertEquals([child.get(key("Own")).Name, child.get(key("Greeter")).Name, app.get(key("Name"))], [
    "child",
    "parent",
    "parent",
  ]);
  assertThrows(() => app.get(key("Own")), WiringError);
  await child.close();
  await assertRejects(() => app.child([t.bean("Bad", { needs: ["Db"], init: throws(boom) })]), StartError);
  assertEquals([t.of("release"), app.state], [["Own", "Bad"], "running"]);
});

Deno.test("a parent passes on stop and start, closes its children first, and reports their failures", async () => {
  const t = new Trace();
  const app = await App.start([t.service("Parent", { phase: 9 })]);
  const child = await app.child([t.service("Child", { release: throws(boom) })]);
  await child.child([t.service("Grandchild")]);
  t.take();
  await app.stop();
  await app.start();
  assertEquals(t.take(), [
    "stop Grandchild",
    "stop Child",
    "stop Parent",
    "start Parent",
    "start Child",
    "start Grandchild",
  ]);
  assertEquals(summary((await assertRejects(() => app.close(), CloseError)).errors), ["release Child"]);
  assertEquals(
    t.log,
    ["Grandchild", "Child", "Parent"].flatMap((name) => [`stop ${name}`, `release ${name}`]),
  );
  await assertRejects(() => app.child([]), ClosedError);
});

Deno.test("one value serves an input that both a child and its parent declare", async () => {
  const t = new Trace();
  await using app = await App.start([
    Bean.input(key("User")),
    t.bean("Cart", { lifetime: "scoped", needs: ["User"] }),
  ]);
  const child = await app.child([Bean.input(key("User"))]);
  const cart = await child.withScope((scope) => scope.resolve(key("Cart")), [Bean.value(key("User"), "ada")]);
  assertEquals(cart.User, "ada");
});

Deno.test("children nested 3,000 deep stop, start and close", async () => {
  const t = new Trace();
  const app = await App.start([t.bean("Root")]);
  let child = app;
  for (let depth = 0; depth < 3000; depth++) child = await child.child([t.service("Child")]);
  await app.stop();
  await app.start();
  assertEquals(await child.runPromise(key("Root")), { name: "Root" });
  await app.close();
  assertEquals([t.of("stop").length, t.of("release").length, t.log.at(-1)], [6000, 3001, "release Root"]);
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

Deno.test("a manager makes a live listener for each user, and destroys it at log-off", async () => {
  const t = new Trace();
  const listener = Bean.make(key("Listener"), {
    needs: { bus: key("Bus"), user: key("User") },
    acquire: ({ user }) => ({ user }),
    start(_, { bus, user }, { defer }) {
      const hear = t.note(`heard ${user}`);
      bus.addEventListener("news", hear);
      defer(() => bus.removeEventListener("news", hear));
    },
    release: (_, { user }) => t.log.push(`release ${user}`),
  });
  const app = await App.start([
    t.bean("Bus", { acquire: () => new EventTarget() }),
    Bean.make(key("Sessions"), {
      acquire: (_, { app }) => (user: string) => app.child([listener, Bean.value(key("User"), user)]),
    }),
  ]);
  const [logIn, bus] = [app.get(key("Sessions")), app.get(key("Bus"))];
  const [ada, bob] = [await logIn("ada"), await logIn("bob")];
  t.take();
  bus.dispatchEvent(new Event("news"));
  await ada.close();
  bus.dispatchEvent(new Event("news"));
  await app.close();
  bus.dispatchEvent(new Event("news"));
  assertEquals(t.log, ["heard ada", "heard bob", "release ada", "heard bob", "release bob", "release Bus"]);
  assertEquals(bob.state, "closed");
});

for (const scope of ["one bean", "the whole parent"]) {
  Deno.test(`a child's bean waits for its needs after a stop of ${scope}, and starts with them`, async () => {
    const t = new Trace();
    const which = scope === "one bean" ? key("Bus") : undefined;
    await using app = await App.start([t.service("Bus"), t.bean("Facade", { needs: ["Bus"] })]);
    await app.stop(which);
    t.take();
    const child = await app.child([
      t.service("Free"),
      t.service("Plugin", {
        needs: ["Facade"],
        init: (_, __, { app }) => void app.on("started", t.note("started")),
      }),
      t.service("User", { needs: ["Plugin"] }),
    ]);
    const grandchild = await child.child([t.service("Deep", { needs: ["User"] })]);
    assertEquals([t.of("init").length, t.of("start"), t.log.includes("started")], [4, ["Free"], false]);
    assertEquals([child.isRunning(), (await child.health()).status], [false, "down"]);
    await assertRejects(() => child.start(), WiringError, `it needs "Bus"`);
    await assertRejects(() => child.start(key("User")), WiringError, `it needs "Bus"`);
    await assertRejects(() => grandchild.start(), WiringError, `it needs "Bus"`);
    assertEquals(t.take().filter((line) => line.startsWith("stop")), []);
    await app.start(which);
    assertEquals(t.take(), ["start Bus", "start Plugin", "start User", "start Deep", "started"]);
    assertEquals([grandchild.isRunning(), (await child.health()).status], [true, "up"]);
  });
}

Deno.test("a stopped child cannot start on its stopped parent, and stays stopped when only the need starts", async () => {
  const t = new Trace();
  await using app = await App.start([t.service("Bus")]);
  const child = await app.child([t.service("Free"), t.service("Plugin", { needs: ["Bus"] })]);
  await app.stop();
  t.take();
  await assertRejects(() => child.start(), WiringError, `it needs "Bus"`);
  await app.start(key("Bus"));
  assertEquals([t.take(), child.state], [["start Bus"], "stopped"]);
  await child.start();
  assertEquals(t.take(), ["start Free", "start Plugin"]);
});

Deno.test("a child that a hook makes during the boot starts after its need, and before the next phase", async () => {
  const t = new Trace();
  await using _ = await App.start([
    t.service("Bus"),
    t.service("Server", { phase: 5 }),
    t.bean("Host", { init: (_, __, { app }) => app.child([t.service("Plugin", { needs: ["Bus"] })]) }),
  ]);
  assertEquals(t.of("start"), ["Bus", "Plugin", "Server"]);
});

Deno.test("a held bean that fails to start fails its parent's boot", async () => {
  const t = new Trace();
  const plugin = t.service("Plugin", { needs: ["Bus"], start: throws(boom) });
  const host = t.bean("Host", { init: (_, __, { app }) => app.child([plugin]) });
  const error = await assertRejects(() => App.start([t.service("Bus"), host]), StartError);
  assertEquals([error.bean, error.cause, error.suppressed], ["Plugin", boom, []]);
  t.assertOrder("start Bus", "start Plugin", "release Plugin", "stop Bus");
});

Deno.test("a held bean starts before the parent's beans that need the same bean", async () => {
  const t = new Trace();
  await using _app = await App.start([
    t.service("Bus"),
    t.service("Host", {
      needs: ["Bus"],
      init: (_, __, { app }) => app.child([t.service("Plugin", { needs: ["Bus"] })]),
    }),
  ]);
  assertEquals(t.of("start"), ["Bus", "Plugin", "Host"]);
});

Deno.test("held beans keep their phases when their needs start in one phase of the parent", async () => {
  const t = new Trace();
  const plugins = [t.service("Early", { needs: ["Db"] }), t.service("Late", { needs: ["Bus"], phase: 1 })];
  await using _app = await App.start([
    t.service("Bus"),
    t.service("Db", { needs: ["Bus"] }),
    t.bean("Host", { init: (_, __, { app }) => app.child(plugins) }),
  ]);
  assertEquals(t.of("start"), ["Bus", "Db", "Early", "Late"]);
});

Deno.test("a child's startTimeout also limits the start of its held beans", async () => {
  const { t, clock, start } = timed();
  const plugin = t.service("Plugin", { needs: ["Bus"], start: (_, __, { signal }) => aborted(signal) });
  const host = t.bean("Host", { init: (_, __, { app }) => app.child([plugin], { startTimeout: 100 }) });
  const booting = start([t.service("Bus"), host]);
  const error = await assertRejects(() => clock.through(booting), StartError, "startTimeout (100 ms)");
  assertEquals([error.bean, error.step], ["Plugin", "start"]);
});

Deno.test("a held bean that fails is not started again when another of the parent's beans has started", async () => {
  const t = new Trace();
  const failing = gate();
  const plugins = [
    t.service("Bad", { needs: ["Bus"], start: () => failing.wait() }),
    t.service("Late", { needs: ["Bus"], phase: 1 }),
  ];
  const booting = App.start([
    t.service("Bus"),
    t.service("Other", { start: () => idle() }),
    t.bean("Host", { init: (_, __, { app }) => app.child(plugins) }),
  ]);
  await idle();
  await idle();
  await idle();
  failing.fail(boom);
  const error = await assertRejects(() => booting, StartError, "boom");
  assertEquals([t.of("start").toSorted(), error.suppressed], [["Bad", "Bus", "Other"], []]);
});

Deno.test("a need with autoStart: false holds nothing back", async () => {
  const t = new Trace();
  await using app = await App.start([t.service("Bus", { autoStart: false })]);
  const child = await app.child([t.service("Plugin", { needs: ["Bus"] })]);
  await child.start();
  assertEquals(t.of("start"), ["Plugin"]);
});

Deno.test("a parent's start that fails stops the held beans that it started, and they wait again", async () => {
  const t = new Trace();
  let start = () => {};
  await using app = await App.start([
    t.service("Bus"),
    t.service("Late", { phase: 1, start: () => start() }),
  ]);
  await app.stop();
  await app.child([t.service("Plugin", { needs: ["Bus"] })]);
  t.take();
  start = throws(boom);
  await assertRejects(() => app.start(), StartError);
  assertEquals(t.take(), ["start Bus", "start Plugin", "start Late", "stop Plugin", "stop Bus"]);
  await app.start(key("Bus"));
  assertEquals(t.take(), ["start Bus", "start Plugin"]);
});

for (const scope of ["one bean", "the whole parent"]) {
  Deno.test(`a child that is made during a stop of ${scope} does not start on a need that is about to stop`, async () => {
    const [t, stopping] = [new Trace(), gate()];
    await using app = await App.start([t.service("Bus")]);
    await app.child([t.service("Slow", { needs: ["Bus"], stop: stopping.wait })]);
    const stopped = app.stop(scope === "one bean" ? key("Bus") : undefined);
    await stopping.reached;
    await app.child([t.service("Plugin", { needs: ["Bus"] })]);
    stopping.open();
    await stopped;
    assertEquals(t.of("start"), ["Bus", "Slow"]);
  });
}

Deno.test("a child's bean waits for the restart of its need, and only its child closes if it then fails", async () => {
  const { t, clock, start, told } = timed();
  const tasks = [gate(), gate()];
  const [first] = tasks;
  await using app = await start([t.service("Bus", {
    start: (_, __, { fork }) => fork((signal) => Promise.race([tasks.shift()!.wait(), aborted(signal)])),
    restart: { times: 1, delay: 100 },
  })]);
  first.fail(boom);
  await idle();
  const good = await app.child([t.service("Good", { needs: ["Bus"] })]);
  const bad = await app.child([t.service("Bad", { needs: ["Bus"], start: throws(boom) })]);
  assertEquals(t.of("start"), ["Bus"]);
  await clock.through(new Promise((resolve) => bad.on("closed", resolve)));
  assertEquals(t.of("start"), ["Bus", "Bus", "Good", "Bad"]);
  assertEquals([good.isRunning(), app.state, told()], [true, "running", ["fork Bus", "start Bad"]]);
});

Deno.test("whenever a child's task fails, either app.child rejects or a closing listener hears of it", async () => {
  const ways = new Set<string>();
  await using app = await App.start([]);
  for (let ticks = 0; ticks < 30; ticks++) {
    const t = new Trace();
    const task = async () => {
      for (let tick = 0; tick < ticks; tick++) await undefined;
      throw boom;
    };
    let heard: unknown;
    try {
      const child = await app.child([t.service("Worker", { start: (_, __, { fork }) => fork(task) })]);
      child.on("closing", ({ cause }) => heard = cause);
      await idle();
      ways.add("listener");
    } catch (error) {
      if (!(error instanceof StartError)) throw error;
      assertEquals([error.bean, error.step, error.suppressed], ["Worker", "fork", []]);
      heard = error.cause;
      ways.add("rejection");
    }
    assertEquals([heard, t.of("release")], [boom, ["Worker"]], `after ${ticks} microtasks`);
  }
  assertEquals(ways.size, 2);
});

Deno.test("app.child rejects if the child's started listener shuts it down", async () => {
  await using app = await App.start([]);
  for (const cause of [boom, undefined]) {
    const quitter = Bean.define("quitter", {
      init: (_, __, { app }) => void app.on("started", () => app.shutdown({ cause })),
    });
    await assertRejects(() => app.child([quitter]), StartError, cause?.message ?? "asked to close");
  }
});
