// The deadlines that a bean sets for itself.

import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import { Bean, CloseError, StartError } from "@beanpole/core";
import { serveFetch } from "@beanpole/core/fetch";
import { timed } from "../support/app.ts";
import { aborted, gate, hang, key, type Loose, summary } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

Deno.test("startTimeout fails a try that hangs, so retry applies, and a late value is released by itself", async () => {
  const { t, clock, start, errors } = timed();
  const late = gate();
  const released: string[] = [];
  const tries = [late.wait, (signal: AbortSignal) => aborted(signal), () => "third"];
  const app = await clock.through(start([t.bean("Db", {
    acquire: (_, { signal }) => tries.shift()!(signal),
    release: (self) => released.push(self),
    startTimeout: "5 seconds",
    retry: { times: 2, delay: 0 },
  })]));
  assertEquals([clock.now, errors.map(({ cause }: Loose) => cause.name)], [10_000, [
    "TimeoutError",
    "TimeoutError",
  ]]);
  late.open("first");
  await idle();
  assertEquals([app.get(key("Db")), released], ["third", ["first"]]);
  await app.close();
  assertEquals([released, clock.timers.size], [["first", "third"], 0]);
});

Deno.test("acquire and init share one startTimeout, and start has its own", async () => {
  for (const [init, start, failsIn] of [[39, 99, undefined], [41, 0, "init"], [39, 101, "start"]] as const) {
    const { t, clock, start: boot } = timed();
    const booting = clock.through(boot([t.service("Db", {
      acquire: () => clock.sleep(60),
      init: () => clock.sleep(init),
      start: () => clock.sleep(start),
      startTimeout: 100,
    })]));
    if (failsIn) {
      assertEquals((await assertRejects(() => booting, StartError, "its startTimeout")).step, failsIn);
    } else await (await booting).close();
    await clock.advance(10);
    assertEquals([t.of("release"), t.of("stop").length], [["Db"], failsIn === "init" ? 0 : 1]);
  }
});

Deno.test("startTimeout holds wherever the bean is built", async () => {
  const { t, clock, start } = timed();
  const hung = (name: string, spec = {}) => t.bean(name, { acquire: hang, startTimeout: 100, ...spec });
  const Tenant = key("Tenant");
  await using app = await start([
    hung("Lazy", { lazy: true }),
    hung("Scoped", { lifetime: "scoped" }),
    hung("Transient", { lifetime: "transient" }),
    Bean.shared(hung("Shared", { lazy: true })),
    Bean.per(Tenant, hung("Per")),
    Bean.input(Tenant),
  ]);
  for (const [index, name] of ["Lazy", "Scoped", "Transient", "Shared", "Per"].entries()) {
    const work = app.withScope((scope) => scope.resolve(key(name)), [Bean.value(Tenant, 1)]);
    await assertRejects(() => clock.through(work), StartError, "its startTimeout (100 ms)");
    assertEquals(clock.now, 100 * (index + 1));
  }
});

Deno.test("a bean's longer stopTimeout costs the beans that stop after it no time", async () => {
  const { t, clock, start } = timed();
  const app = await start([
    t.service("Quick", { stop: () => clock.sleep(40) }),
    t.service("Slow", { needs: ["Quick"], stop: () => clock.sleep(900), stopTimeout: 1000 }),
    t.service("First", { needs: ["Slow"], stop: () => clock.sleep(50) }),
  ], { stopTimeout: 100 });
  await clock.through(app.close());
  assertEquals(clock.now, 990);
});

Deno.test("a bean's stopTimeout gives a hung neighbour no more time, and may be the shorter one", async () => {
  const { t, clock, start } = timed();
  const abortedAt: Record<string, number> = {};
  const hung = (name: string, spec = {}) =>
    t.service(name, {
      stop: (_self, _deps, { signal }) => aborted(signal).catch(() => abortedAt[name] = clock.now),
      ...spec,
    });
  const app = await start([
    hung("Long", { stopTimeout: 1000 }),
    hung("Plain"),
    hung("Short", { stopTimeout: 10 }),
  ], {
    stopTimeout: 100,
  });
  await assertRejects(() => clock.through(app.close()), CloseError, "its stopTimeout (10 ms)");
  assertEquals(abortedAt, { Short: 10, Plain: 100, Long: 1000 });
});

Deno.test("a bean's releaseTimeout takes the place of the app's, and closeTimeout still bounds the whole", async () => {
  for (
    const [closeTimeout, end, failed] of [[Infinity, 510, ["release Short"]], [200, 200, [
      "release Short",
      "release Long",
    ]]] as const
  ) {
    const { t, clock, start } = timed();
    const app = await start([
      t.bean("Long", { release: () => clock.sleep(500), releaseTimeout: 1000 }),
      t.bean("Short", { needs: ["Long"], release: hang, releaseTimeout: 10 }),
    ], { releaseTimeout: 100, closeTimeout });
    const { errors } = await assertRejects(() => clock.through(app.close()), CloseError);
    assertEquals([clock.now, summary(errors)], [end, [...failed]]);
  }
});

Deno.test("a deadline that is no duration is refused by name", () => {
  for (const field of ["startTimeout", "stopTimeout", "releaseTimeout"]) {
    assertThrows(() => Bean.define("db", { [field]: -1 }), TypeError, `"${field}" must be a duration`);
  }
});

Deno.test("a try that ends after its startTimeout does not release or stop its successor", async () => {
  const { t, clock, start } = timed();
  const [acquired, started, client] = [gate(), gate(), {}];
  const [acquires, starts] = [[acquired.wait, () => client], [started.wait, () => {}]];
  const app = await clock.through(start([t.service("Db", {
    acquire: () => acquires.shift()!(),
    start: () => starts.shift()!(),
    startTimeout: 100,
    retry: { times: 1, delay: 0 },
    autoStart: false,
  })]));
  await assertRejects(() => clock.through(app.start()), StartError);
  await app.start();
  acquired.open(client);
  started.open();
  await idle();
  assertEquals([t.of("stop"), t.of("release")], [[], []]);
  await app.close();
  assertEquals([t.of("stop").length, t.of("release").length], [2, 1]);
});

Deno.test("a transaction that gets its connection after its startTimeout is rolled back", async () => {
  const { clock, start } = timed();
  const connection = gate();
  const log: string[] = [];
  const tx = Bean.transaction("tx", {
    startTimeout: 100,
    run: (_, work) => connection.wait().then(work).finally(() => log.push("connection returned")),
  });
  await using app = await start([tx]);
  await assertRejects(
    () => clock.through(app.withScope((scope) => scope.resolve(tx))),
    StartError,
    "its startTimeout",
  );
  connection.open({});
  await idle();
  assertEquals(log, ["connection returned"]);
});

Deno.test("a server's own stopTimeout is the time for its drain", async () => {
  const { clock, start } = timed();
  const web = serveFetch("web", {
    stopTimeout: 1000,
    handler: () => clock.sleep(500).then(() => new Response(null, { status: 201 })),
  });
  const app = await start([web], { stopTimeout: 100 });
  const answer = app.get(web).fetch(new Request("http://localhost/"));
  await clock.through(app.close());
  assertEquals((await answer).status, 201);
});
