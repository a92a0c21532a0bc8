import { assert, assertEquals, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import { delay } from "@std/async";
import * as Effect from "effect/Effect";
import { App, Bean, CloseError, type HookContext, StartError } from "@beanpole/core";
import {
  aborted,
  gate,
  isPending,
  key,
  type Loose,
  STEPS,
  summary,
  throws,
  Trace,
} from "../support/beans.ts";
import { idle } from "../support/clock.ts";

const boom = new Error("boom");

const STYLES: Record<string, (run: () => unknown) => unknown> = {
  "plain functions": (run) => run(),
  promises: (run) => idle().then(run),
  thenables: (run) => ({ then: (resolve: (value: unknown) => void) => resolve(run()) }),
  Effects: (run) => Effect.andThen(Effect.yieldNow, Effect.sync(run)),
};
for (const [style, wrap] of Object.entries(STYLES)) {
  Deno.test(`hooks may be ${style}`, async () => {
    const seen: unknown[] = [];
    const hook = (step: string) => (self: unknown, deps: unknown) =>
      wrap(() => seen.push([step, self, deps]));
    const bean = Bean.make(key("A"), {
      needs: { n: key("N") },
      acquire: ({ n }) => wrap(() => n + 1),
      init: hook("init"),
      start: hook("start"),
      stop: hook("stop"),
      release: hook("release"),
    });
    const app = await App.start([bean, Bean.value(key("N"), 1)]);
    assertEquals(app.get(key("A")), 2);
    await app.close();
    assertEquals(seen, STEPS.slice(1).map((step) => [step, 2, { n: 1 }]));
  });
}

const FAULTS = {
  "a throw": throws(boom),
  "a rejection": () => Promise.reject(boom),
  "a typed failure": () => Effect.fail(boom),
  "a defect": () => Effect.die(boom),
  "an interruption": () => Effect.interrupt,
};
for (const [kind, fault] of Object.entries(FAULTS)) {
  Deno.test(`${kind} in any step is reported, and leaks nothing`, async () => {
    for (const step of STEPS) {
      const t = new Trace();
      const run = App.start([t.service("Base"), t.service("A", { needs: ["Base"], [step]: fault })]).then((
        app,
      ) => app.close());
      const failure = STEPS.indexOf(step) < 3
        ? await assertRejects(() => run, StartError)
        : (await assertRejects(() => run, CloseError)).errors[0];
      assertEquals([failure.bean, failure.step], ["A", step]);
      if (kind === "an interruption") assertEquals((failure.cause as Error).name, "AbortError");
      else assertStrictEquals(failure.cause, boom);
      assertEquals(t.of("release"), step === "acquire" ? ["Base"] : ["A", "Base"]);
      assertEquals(t.of("stop").includes("Base"), t.of("start").includes("Base"));
    }
  });
}

Deno.test("anything can be thrown, and arrives as it is", async () => {
  const loop: Loose = {};
  loop.loop = loop;
  for (const value of [undefined, null, 0, "text", Symbol("s"), 1n, loop, Object.create(null)]) {
    const error = await assertRejects(
      () => App.start([new Trace().bean("A", { init: throws(value) })]),
      StartError,
    );
    assertStrictEquals(error.cause, value);
  }
});

Deno.test("release is inferred from the first of asyncDispose, dispose, close and shutdown", async () => {
  const names = [Symbol.asyncDispose, Symbol.dispose, "close", "shutdown"];
  for (const [index, name] of names.entries()) {
    const calls: unknown[] = [];
    const value: Loose = {};
    for (const each of names.slice(index)) {
      value[each] = async function () {
        await idle();
        calls.push(each, this === value);
      };
    }
    await (await App.start([Bean.make(key("A"), { acquire: () => value })])).close();
    assertEquals(calls, [name, true]);
  }
});

Deno.test("nothing is disposed twice, or by a bean that does not own it", async () => {
  const closed: string[] = [];
  const resource = (name: string) => ({ [Symbol.dispose]: () => void closed.push(name) });
  const app = await App.start([
    Bean.value(key("Value"), resource("value")),
    Bean.make(key("Off"), { acquire: () => resource("off"), release: false }),
    Bean.make(key("Own"), { acquire: () => resource("own"), release() {} }),
    Bean.make(key("Effect"), { acquire: () => Effect.succeed(resource("effect")) }),
    Bean.make(key("Used"), { acquire: (_, { use }) => use(resource("used")) }),
    Bean.make(key("UsedInInit"), {
      acquire: () => resource("init"),
      init: (self, _, { use }) => use(use(self)),
    }),
    Bean.make(key("Db"), { acquire: () => resource("db") }),
    Bean.make(key("Alias"), { needs: { db: key("Db") }, acquire: ({ db }) => db }),
    Bean.make(key("ValueAlias"), { needs: { value: key("Value") }, acquire: ({ value }) => value }),
  ]);
  await app.close();
  assertEquals(closed.sort(), ["db", "init", "used"]);
});

Deno.test("a real file and socket are closed when init throws", async () => {
  let listener!: Deno.TcpListener;
  let file!: Deno.FsFile;
  const bean = Bean.make(key("A"), {
    acquire: () => listener = Deno.listen({ hostname: "127.0.0.1", port: 0 }),
    async init(_self, _deps, { use }) {
      file = use(await Deno.open(new URL(import.meta.url)));
      throw boom;
    },
  });
  await assertRejects(() => App.start([bean]), StartError);
  assertThrows(() => file.statSync(), Deno.errors.BadResource);
  Deno.listen({ hostname: "127.0.0.1", port: listener.addr.port }).close();
});

for (const fails of [false, true]) {
  Deno.test(`using and await using hand over with move(), ${fails ? "and clean up if the hook fails first" : "until release"}`, async () => {
    const t = new Trace();
    const boot = App.start([t.bean("A", {
      acquire(_, { use }) {
        using stack = new DisposableStack();
        stack.defer(t.note("close sync"));
        use(stack.move());
      },
      async init(_self, _deps, { use }) {
        await using stack = new AsyncDisposableStack();
        stack.defer(() => idle().then(t.note("close async")));
        if (fails) throw boom;
        use(stack.move());
      },
    })]);
    if (fails) await assertRejects(() => boot, StartError);
    else {
      await using _app = await boot;
      assertEquals(t.of("close"), []);
    }
    assertEquals(t.log.slice(2), ["close async", "release A", "close sync"]);
  });
}

Deno.test("await using closes the app when its block throws", async () => {
  const t = new Trace();
  await assertRejects(
    async () => {
      await using _app = await App.start([t.service("A")]);
      throw boom;
    },
    Error,
    "boom",
  );
  assertEquals(t.log.slice(3), ["stop A", "release A"]);
});

Deno.test("cleanups and Effect finalizers unwind together, last in first out, each with its group", async () => {
  const t = new Trace();
  const register = (name: string) => (_self: unknown, _deps: unknown, { defer, use }: HookContext) =>
    Effect.gen(function* () {
      defer(t.note(`undo ${name} 1`));
      yield* Effect.addFinalizer(() => Effect.sync(t.note(`undo ${name} 2`)));
      use({ [Symbol.dispose]: t.note(`undo ${name} 3`) });
    });
  const app = await App.start([t.service("A", { init: register("init"), start: register("start") })]);
  t.take();
  await app.stop();
  assertEquals(t.take(), ["stop A", "undo start 3", "undo start 2", "undo start 1"]);
  await app.close();
  assertEquals(t.take(), ["undo init 3", "undo init 2", "undo init 1", "release A"]);
});

Deno.test("what is registered after its group has ended is cleaned up at once", async () => {
  const t = new Trace();
  let kept!: HookContext;
  const app = await App.start([t.service("A", { start: (_self, _deps, ctx) => void (kept = ctx) })]);
  await app.stop();
  t.take();
  kept.defer(t.note("deferred"));
  kept.use({ [Symbol.dispose]: t.note("used") });
  kept.fork((signal) => t.log.push(`forked, aborted ${signal.aborted}`));
  assertEquals(t.log, ["deferred", "used", "forked, aborted true"]);
  await app.close();
});

Deno.test("an Effect hook has the bean's needs as services", async () => {
  const bean = Bean.make(key("A"), {
    needs: { n: key("N") },
    acquire: () => Effect.map(key("N"), (n) => n * 2),
  });
  await using app = await App.start([bean, Bean.value(key("N"), 21)]);
  assertEquals(await app.runPromise(key("A")), 42);
});

Deno.test("a fork is aborted as its group begins to end, and awaited before earlier cleanups", async () => {
  const t = new Trace();
  const lastWork = gate();
  const app = await App.start([t.service("A", {
    start(_self, _deps, { defer, fork }) {
      defer(t.note("earlier cleanup"));
      fork((signal) => aborted(signal).catch(t.note("aborted")).then(lastWork.wait));
      fork((signal) => delay(3_600_000, { signal }));
      fork(Effect.onInterrupt(Effect.never, () => Effect.sync(t.note("interrupted"))));
    },
  })]);
  const closing = app.close();
  assert(await isPending(closing));
  assertEquals(t.log.slice(3).sort(), ["aborted", "interrupted", "stop A"]);
  lastWork.open();
  await closing;
  assertEquals(t.log.slice(6), ["earlier cleanup", "release A"]);
});

Deno.test("a fork that fails shuts the app down with that cause", async () => {
  const t = new Trace();
  const task = gate();
  const app = await App.start([t.service("A", { start: (_self, _deps, { fork }) => fork(task.wait) })]);
  const closed = new Promise((resolve) => app.on("closed", ({ cause }) => resolve(cause)));
  task.fail(boom);
  assertStrictEquals(await closed, boom);
  assertEquals(t.log.slice(3), ["stop A", "release A"]);
  assertEquals(summary((await assertRejects(() => app.close(), CloseError)).errors), ["fork A"]);
});

Deno.test("a fork that fails during boot fails the boot, and one that returns does no harm", async () => {
  const t = new Trace();
  const forking = (task: () => unknown) => t.bean("A", { init: (_self, _deps, { fork }) => fork(task) });
  const error = await assertRejects(
    () => App.start([forking(throws(boom)), t.bean("B", { init: idle })]),
    StartError,
  );
  assertEquals([error.bean, error.step, error.cause], ["A", "fork", boom]);
  await using app = await App.start([forking(() => 1)]);
  await idle();
  assertEquals(app.state, "running");
});

Deno.test("ctx.use frees an object again when it is given one that it has freed before", async () => {
  const t = new Trace();
  const pooled = { [Symbol.dispose]: t.note("free pooled") };
  let tries = 0;
  const app = await App.start([
    t.bean("Retried", {
      acquire: (_, { use }) => void use(pooled),
      init: () => ++tries < 3 && Promise.reject(new Error("not yet")),
      retry: { times: 2, delay: 0 },
    }),
    t.bean("Restarted", {
      acquire: () => ({ [Symbol.dispose]: t.note("free self") }),
      start: (self, _, { use }) => use(self),
      release: undefined,
    }),
  ]);
  await app.stop();
  await app.start();
  await app.close();
  assertEquals(t.of("free").sort(), ["pooled", "pooled", "pooled", "self", "self"]);
});
