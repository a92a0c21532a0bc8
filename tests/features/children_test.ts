import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import { App, Bean, ClosedError, CloseError, StartError, WiringError } from "@beanpole/core";
import { aborted, gate, key, summary, throws, Trace } from "../support/beans.ts";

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
