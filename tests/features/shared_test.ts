import { assert, assertEquals, assertRejects, assertStrictEquals } from "@std/assert";
import { App, Bean, CloseError, StartError, WiringError } from "@beanpole/core";
import { timed } from "../support/app.ts";
import { gate, hang, isPending, key, type Loose, summary, throws, Trace } from "../support/beans.ts";
import { idle, ManualClock } from "../support/clock.ts";

const boom = new Error("boom");

Deno.test("a shared bean runs from the first app's start to the last app's stop, with its shared needs", async () => {
  const t = new Trace();
  const beans = [Bean.shared(t.bean("Base")), Bean.shared(t.service("Pool", { needs: ["Base"] }))];
  const [one, two] = [await App.start(beans), await App.start(beans)];
  assertEquals(t.take(), ["acquire Base", "init Base", "acquire Pool", "init Pool", "start Pool"]);
  await one.close();
  assertEquals(t.take(), []);
  await two.close();
  assertEquals(t.take(), ["stop Pool", "release Pool", "release Base"]);
  await assertRejects(
    () => App.start([beans[1], t.bean("Base")]),
    WiringError,
    `shared "Pool" needs "Base", which is not shared`,
  );
});

Deno.test("a shared bean's failed or hung release is reported by the last app", async () => {
  const clock = new ManualClock();
  for (const release of [throws(boom), hang]) {
    const app = await App.start([Bean.shared(new Trace().bean("Pool", { release }))], {
      context: clock.context,
    });
    const error = await assertRejects(() => clock.through(app.close()), CloseError);
    assertEquals([summary(error.errors), clock.timers.size], [["release Pool"], 0]);
  }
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

Deno.test("a cache manager that may exist only once serves two apps, and a failed build is what is reported", async () => {
  let [exists, broken] = [false, true];
  const manager = Bean.shared(Bean.make(key("Manager"), {
    acquire() {
      if (exists) throw new Error("already exists");
      exists = true;
      return {};
    },
    init: () => idle().then(() => broken && Promise.reject(new Error("bad config"))),
    release: () => idle().then(() => exists = false),
  }));
  const fail = () =>
    assertRejects(() => App.start([manager]), StartError, `"Manager" failed in init: bad config`);
  await Promise.all([fail(), fail()]);
  await fail();
  broken = false;
  const [one, two] = await Promise.all([App.start([manager]), App.start([manager])]);
  assertStrictEquals(one.get(key("Manager")), two.get(key("Manager")));
  await one.close();
  assert(exists);
  await two.close();
  assert(!exists);
});

Deno.test("a shared bean's repeating job goes on after an app with a test clock has used it and closed", async () => {
  for (const testClockIsFirst of [true, false]) {
    const [lasting, passing] = [timed(), timed()];
    let runs = 0;
    const job = Bean.shared(
      lasting.t.bean("Job", { start: (_self, _deps, { every }) => every(100, () => runs++) }),
    );
    const early = testClockIsFirst ? await passing.start([job]) : undefined;
    await using _app = await lasting.start([job]);
    const other = early ?? await passing.start([job]);
    await lasting.clock.advance(testClockIsFirst ? 0 : 100);
    await other.close();
    await lasting.clock.advance(300);
    assertEquals([runs, passing.clock.timers.size], [testClockIsFirst ? 3 : 4, 0]);
  }
});

Deno.test("a shared bean whose optional need is absent stays open from one attach to the next", async () => {
  const t = new Trace();
  const beans = [t.bean("Cache", { when: () => false }), t.bean("Pool", { needs: ["Cache?"] })].map(
    Bean.shared,
  );
  const attach = () => App.attach("absent need", beans as Loose[], { logger: false, signals: [] });
  await attach();
  await using _app = await attach();
  assertEquals(t.log, ["acquire Pool", "init Pool"]);
});
