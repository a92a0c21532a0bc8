// Scopes that an Effect opens: `app.scoped`, and a scoped bean as a layer.

import { assert, assertEquals, assertMatch, assertRejects, assertStrictEquals } from "@std/assert";
import { DatabaseSync } from "node:sqlite";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import * as Layer from "effect/Layer";
import * as LayerMap from "effect/LayerMap";
import { App, Bean, ClosedError, CloseError, StartError, type StepEvent, WiringError } from "@beanpole/core";
import {
  aborted,
  gate,
  isPending,
  key,
  type Loose,
  type Spec,
  summary,
  throws,
  Trace,
} from "../support/beans.ts";
import { idle, ManualClock } from "../support/clock.ts";
import { defectOf, defectsOf, errorsOf, Logs } from "../support/effect.ts";
import { inTransaction } from "../support/sqlite.ts";

const boom = new Error("boom");
const run = (effect: Loose) => Effect.runPromiseExit<unknown, unknown>(effect);
const Tx = key("Tx");

/** A scoped bean that logs its commit, and the exit that its release sees. */
const committing = (t: Trace, name: string, { commit, release, ...spec }: Spec = {}) =>
  t.bean(name, {
    lifetime: "scoped",
    commit: (...args) => (t.log.push(`commit ${name}`), commit?.(...args)),
    release: (...args) => (t.log.push(`${args[2].exit._tag} ${name}`), release && release(...args)),
    ...spec,
  });

const endings = (t: Trace) => t.log.filter((line) => /^(commit|Success|Failure) /.test(line));

/** The two ways to run `work` in a scope that has `bean`. */
const WAYS: Record<string, (work: Loose, bean: Loose) => Loose> = {
  "app.scoped": (work, bean) =>
    Effect.acquireUseRelease(
      Effect.flatMap(Effect.context<never>(), (context) =>
        Effect.promise(() => App.start([bean], { context }))),
      (app: Loose) =>
        app.scoped(work, { provides: [Tx] }),
      (app) => Effect.promise(() => app.close()),
    ),
  "a layer": (work, bean) => Effect.provide(work, bean),
};

const closeErrorOf = (exit: Exit.Exit<unknown, unknown>) =>
  [...errorsOf(exit), ...defectsOf(exit)].find((error) => error instanceof CloseError);

for (const [way, scoped] of Object.entries(WAYS)) {
  Deno.test(`${way}: a real transaction stores the work only if the work succeeds`, async () => {
    using db = new DatabaseSync(":memory:");
    db.exec("CREATE TABLE notes (text)");
    const tx = Bean.transaction("Tx", {
      run: (_, work) => inTransaction(db, work),
    });
    for (const end of [Effect.fail("typed"), Effect.die(boom), Effect.succeed(1), Effect.interrupt]) {
      const write = Effect.map(tx, (tx) => tx.exec(`INSERT INTO notes VALUES ('note')`));
      const [exit, plain] = [await run(scoped(Effect.andThen(write, end as Loose), tx)), await run(end)];
      assertEquals([exit._tag, errorsOf(exit), defectOf(exit)], [
        plain._tag,
        errorsOf(plain),
        defectOf(plain),
      ]);
    }
    assertEquals(db.prepare("SELECT * FROM notes").all().length, 1);
  });

  Deno.test(`${way}: a timeout rolls the work back, and waits for the cleanup`, async () => {
    const t = new Trace();
    const [clock, work, cleanup] = [new ManualClock(), gate(), gate()];
    const slow = scoped(Effect.promise(work.wait), committing(t, "Tx", { release: cleanup.wait }));
    const ended = run(Effect.provide(Effect.timeout(slow, 100), clock.context));
    await work.reached;
    await clock.advance(100);
    work.open();
    assert(await isPending(ended));
    cleanup.open();
    assertEquals([errorsOf(await ended).map((error: Loose) => error._tag), endings(t)], [["TimeoutError"], [
      "Failure Tx",
    ]]);
  });

  Deno.test(`${way}: an interruption aborts a build, and the work never runs`, async () => {
    const t = new Trace();
    const bean = committing(t, "Tx", { init: (_self, _deps, { signal }) => aborted(signal) });
    const fiber = Effect.runFork(scoped(Effect.sync(t.note("work")), bean));
    await idle();
    await run(Fiber.interrupt(fiber));
    assertEquals(t.log, ["acquire Tx", "init Tx", "release Tx", "Failure Tx"]);
  });

  Deno.test(`${way}: a failed commit or task fails the Effect with a CloseError`, async () => {
    const tasks: Spec = { init: (_self, _deps, { fork }) => fork(() => idle().then(throws(boom))) };
    for (const [step, spec] of Object.entries({ commit: { commit: throws(boom) }, fork: tasks })) {
      const t = new Trace();
      const work = Effect.promise(() => idle().then(idle));
      const error = closeErrorOf(await new Logs().run(scoped(work, committing(t, "Tx", spec))))!;
      assertEquals([summary(error.errors), error.cause, endings(t).at(-1)], [
        [`${step} Tx`],
        boom,
        "Failure Tx",
      ]);
    }
  });

  Deno.test(`${way}: a failed release is logged after a commit, and is otherwise a CloseError`, async () => {
    const [t, logs] = [new Trace(), new Logs()];
    const bean = committing(t, "Tx", { release: throws(boom) });
    assertEquals(await logs.run(scoped(Effect.succeed(1), bean)), Exit.succeed(1));
    assertEquals(logs.entries.map(({ level, cause }) => [level, cause]), [["Error", boom]]);

    const readOnly = t.bean("Tx", { lifetime: "scoped", release: throws(boom) });
    assertEquals(summary(closeErrorOf(await logs.run(scoped(Effect.void, readOnly)))!.errors), [
      "release Tx",
    ]);
    assertEquals(summary(closeErrorOf(await logs.run(scoped(Effect.fail("typed"), bean)))!.errors), [
      "release Tx",
    ]);
    assertEquals(logs.entries.length, 1);
  });

  Deno.test(`${way}: a release that fails after an interruption is logged, since no caller hears of it`, async () => {
    const [t, logs, work] = [new Trace(), new Logs(), gate()];
    const effect = scoped(Effect.promise(work.wait), committing(t, "Tx", { release: throws(boom) }));
    await logs.run(Effect.raceFirst(effect, Effect.promise(() => work.reached)));
    assertEquals(logs.entries.map(({ cause }) => cause), [boom]);
  });

  Deno.test(`${way}: a scope inside another has its own beans and its own outcome`, async () => {
    const t = new Trace();
    const bean = committing(t, "Tx");
    await run(scoped(Effect.ignore(scoped(Effect.fail("inner"), bean)), bean));
    assertEquals(endings(t), ["Failure Tx", "commit Tx", "Success Tx"]);
  });
}

Deno.test("app.scoped keeps the caller's services and span, and is the current scope", async () => {
  const t = new Trace();
  const User = Bean.key<string>()("User");
  await using app = await App.start([
    committing(t, "Tx", { needs: [User] }),
    t.bean("Repo", { needs: ["Tx()"] }),
    Bean.input(User),
  ]);
  const work = Effect.gen(function* () {
    yield* Effect.promise(idle);
    assertStrictEquals(yield* Effect.promise((yield* key("Repo")).Tx), yield* Tx);
    return [(yield* Tx).User, yield* key("Caller"), (yield* Effect.currentSpan).name];
  });
  const scoped = app.scoped(work, { provides: [Tx, key("Repo")], values: [Bean.value(User, "ada")] }).pipe(
    Effect.tap(() => Effect.sync(() => assertEquals(app.currentScope(), undefined))),
    Effect.provideService(key("Caller"), "mine"),
    Effect.withSpan("request"),
  );
  assertEquals(t.of("acquire"), ["Repo"]);
  const exits = await Promise.all([run(scoped), run(scoped)]);
  assertEquals(exits, Array(2).fill(Exit.succeed(["ada", "mine", "request"])));
  assertEquals(t.of("commit"), ["Tx", "Tx"]);
});

Deno.test("the errors of app.scoped are typed, and the work's own error comes first", async () => {
  const t = new Trace();
  await using app = await App.start([
    committing(t, "Tx", { release: throws(boom) }),
    committing(t, "Good"),
    committing(t, "Unbuilt", { acquire: () => Effect.fail("denied") }),
    committing(t, "Refused", { commit: throws(boom) }),
  ]);
  const errors = async (work: Loose, ...names: string[]) =>
    errorsOf(await run(app.scoped(work, { provides: names.map(key) })));
  const [unbuilt] = await errors(Effect.sync(t.note("work")), "Good", "Unbuilt");
  assert(unbuilt instanceof StartError && !t.log.includes("work"));
  assertEquals([unbuilt.bean, unbuilt.cause, endings(t)], ["Unbuilt", "denied", ["Failure Good"]]);
  assert((await errors(Effect.void, "Refused"))[0] instanceof CloseError);
  const [own, cleanup] = await errors(Effect.fail("own"), "Tx");
  assert(own === "own" && cleanup instanceof CloseError);
});

Deno.test("after a commit, a failed release goes to onEvent alone, and the caller gets the value", async () => {
  const [logs, events] = [new Logs(), [] as StepEvent[]];
  await using app = await App.start([committing(new Trace(), "Tx", { release: throws(boom) })], {
    onEvent: (event) => event.type === "error" && events.push(event),
  });
  assertEquals(await logs.run(app.scoped(Effect.succeed(1), { provides: [Tx] })), Exit.succeed(1));
  assertEquals([events, logs.entries], [[{ type: "error", bean: "Tx", step: "release", cause: boom }], []]);
});

Deno.test("app.scoped gives the value and commits nothing after setRollbackOnly", async () => {
  const t = new Trace();
  await using app = await App.start([committing(t, "Tx")]);
  const work = Effect.sync(() => (app.currentScope()!.setRollbackOnly(), 1));
  assertEquals([await run(app.scoped(work, { provides: [Tx] })), endings(t)], [Exit.succeed(1), [
    "Failure Tx",
  ]]);
});

Deno.test("a close waits for app.scoped, and work that outlasts the wait is a ClosedError", async () => {
  for (const finishes of [true, false]) {
    const [t, clock, work] = [new Trace(), new ManualClock(), gate()];
    const app = await App.start([committing(t, "Tx")], { context: clock.context });
    const ended = run(app.scoped(Effect.promise(work.wait), { provides: [Tx] }));
    await work.reached;
    const closed = app.close().catch(() => {});
    assert(await isPending(closed));
    if (finishes) work.open();
    await clock.through(closed);
    assertEquals(defectOf(await ended) instanceof ClosedError, !finishes);
    assertEquals(endings(t), finishes ? ["commit Tx", "Success Tx"] : ["Failure Tx"]);
    assert(defectOf(await run(app.scoped(Effect.void))) instanceof ClosedError);
  }
});

Deno.test("wrong input to app.scoped is a defect that names the mistake", async () => {
  await using app: Loose = await App.start([committing(new Trace(), "Tx")]);
  const mistakes: [unknown[], RegExp][] = [
    [[() => {}], /^TypeError: Cannot open a scope: the work must be an Effect/],
    [[Effect.void, { provide: [Tx] }], /^TypeError: .*"provide"/],
    [[Effect.void, { provides: ["Tx"] }], /^TypeError: .*"provides"/],
    [[Effect.void, { provides: [Tx, key("Other")] }], /^WiringError: .*"Other": the app has no such bean/],
    [[Effect.void, { values: [1] }], /^TypeError: .*Bean\.value/],
  ];
  for (const [args, message] of mistakes) {
    assertMatch(String(defectOf(await run(app.scoped(...args)))), message);
  }
});

const TOGETHER: Record<string, (outbox: Loose, tx: Loose) => Loose> = {
  "Layer.provide": (outbox, tx) => Layer.provide(outbox, tx),
  "Layer.mergeAll": (outbox, tx) => Layer.mergeAll(tx, Layer.provide(outbox, tx)),
};

for (const [name, combine] of Object.entries(TOGETHER)) {
  Deno.test(`scoped beans in ${name} are one scope: dependents commit first, and all share the outcome`, async () => {
    const expected = {
      none: ["commit Outbox", "commit Tx", "Success Outbox", "Success Tx"],
      Outbox: ["commit Outbox", "Failure Outbox", "Failure Tx"],
      Tx: ["commit Outbox", "commit Tx", "Failure Outbox", "Failure Tx"],
    };
    for (const [failing, log] of Object.entries(expected)) {
      const t = new Trace();
      const commit = (name: string) => () => idle().then(() => name === failing && Promise.reject(boom));
      const outbox = committing(t, "Outbox", { needs: ["Tx"], commit: commit("Outbox") });
      const exit = await run(
        Effect.provide(Effect.void, combine(outbox, committing(t, "Tx", { commit: commit("Tx") }))),
      );
      assertEquals([endings(t), closeErrorOf(exit)?.cause], [log, failing === "none" ? undefined : boom]);
    }
  });
}

Deno.test("a scoped bean as a layer commits before the layers under it are released, and keeps its typed error", async () => {
  const t = new Trace();
  await run(
    Effect.provide(Effect.void, Layer.provide(committing(t, "Tx", { needs: ["Db"] }), t.service("Db"))),
  );
  t.assertOrder("start Db", "acquire Tx", "commit Tx", "release Tx", "stop Db");
  const failing = committing(t, "Late", { init: () => Effect.fail("typed") });
  t.take();
  assertEquals(
    errorsOf(await run(Effect.provide(Effect.void, Layer.provide(failing, committing(t, "Tx"))))),
    ["typed"],
  );
  assertEquals(endings(t), ["Failure Late", "Failure Tx"]);
});

Deno.test("a bean with a commit hook is refused inside a listed layer, where it would never commit", async () => {
  const t = new Trace();
  const error = await assertRejects(
    () => App.start([Layer.provide(Layer.empty, committing(t, "Tx"))]),
    StartError,
  );
  assert(error.cause instanceof WiringError && error.message.includes("would never commit"));
  assertEquals(t.log, []);
});

Deno.test("scoped beans as layers are released in order with the plain layers between them", async () => {
  const t = new Trace();
  const plain = Layer.effectDiscard(Effect.addFinalizer(() => Effect.sync(t.note("release plain"))));
  const Rules = Bean.group<string>()("Rules");
  const top = committing(t, "Top", { needs: [Rules] });
  const layer = Layer.provide(top, Layer.provide(plain, committing(t, "Tx")));
  assertEquals(await run(Effect.provide(key("Top"), layer)), Exit.succeed({ name: "Top", Rules: [] }));
  t.assertOrder("commit Top", "commit Tx", "release Top", "release plain", "release Tx");
});

Deno.test("a layer that recovers from a failed scoped bean commits the rest", async () => {
  const t = new Trace();
  const optional = Layer.catch(committing(t, "Bad", { init: () => Effect.fail("typed") }), () => Layer.empty);
  const exit = await run(Effect.provide(Effect.succeed(1), [committing(t, "Tx"), optional]));
  assertEquals([exit, endings(t)], [Exit.succeed(1), ["Failure Bad", "commit Tx", "Success Tx"]]);
});

Deno.test("one layer serves many scopes at once, each with its own outcome", async () => {
  const t = new Trace();
  const tx = committing(t, "Tx");
  const request = (end: Loose) =>
    Effect.andThen(Effect.promise(idle), end).pipe(Effect.provide([tx]), Effect.exit);
  await run(
    Effect.provide(
      Effect.all([Effect.void, Effect.fail("no")].map(request), { concurrency: 2 }),
      App.layer([tx]),
    ),
  );
  assertEquals(endings(t).sort(), ["Failure Tx", "Success Tx", "commit Tx"]);
});

Deno.test("work in app.runPromise(app.scoped(…)) that a close has waited for is told of its success", async () => {
  const working = gate();
  const tx = Bean.define("tx", { lifetime: "scoped", commit: idle, release: idle });
  const app = await App.start([tx]);
  const result = app.runPromise(app.scoped(Effect.promise(working.wait), { provides: [tx] }));
  await working.reached;
  const closing = app.close();
  await idle();
  working.open("stored");
  assertEquals([await result, await closing], ["stored", undefined]);
});

Deno.test("a scoped layer inside another scope is warned of, if a provider would give the outer scope's beans", async () => {
  const tx = Bean.define("tx", { lifetime: "scoped", commit() {} });
  const repo = Bean.define("repo", { needs: { tx: Bean.provider(tx) } });
  for (const hasProvider of [false, true]) {
    await using app = await App.start([tx, hasProvider && repo]);
    await Effect.runPromise(app.scoped(Effect.provide(Effect.void, tx)));
    assertEquals(app.report().warnings.map(({ bean }) => bean), hasProvider ? ["tx"] : []);
  }
});

Deno.test("a bean with commit that a LayerMap keeps is never committed, and its caller is not told of success", async () => {
  const t = new Trace();
  const tx = t.bean("Tx", { lifetime: "scoped", commit: t.note("commit Tx") });
  for (const layer of [tx, Layer.mergeAll(Layer.provide(tx, Layer.empty))]) {
    for (const work of [Effect.void, Effect.fail("no")]) {
      const program = Effect.flatMap(
        LayerMap.make(() => layer),
        (map) => Effect.provide(work, map.get("acme")),
      );
      assertEquals((await Effect.runPromiseExit(Effect.scoped(program) as Loose))._tag, "Failure");
    }
    assertEquals([t.of("commit"), t.of("release").length], [[], 2]);
    await Effect.runPromise(Effect.scoped(Effect.provide(Effect.void, layer)) as Loose);
    assertEquals(t.take().includes("commit Tx"), true);
  }
});

Deno.test("a scoped bean as a layer can get its needs from ctx.app", async () => {
  const db = Bean.define("db", { acquire: () => 7 });
  const tx = Bean.define("tx", {
    lifetime: "scoped",
    needs: { db },
    acquire: (_, { app }) => () => app.get(db),
  });
  assertEquals(
    await Effect.runPromise(Effect.provide(Effect.map(tx, (get) => get()), Layer.provide(tx, db))),
    7,
  );
});

Deno.test("a replacement under App.layer is warned of", async () => {
  const db = Bean.define("db", { acquire: () => 1 });
  const admin = Bean.define("admin", { acquire: (_, { app }) => ({ app }) });
  const program = Effect.flatMap(
    admin,
    ({ app }) => Effect.promise(() => app.replace(Bean.value(db, 2)).then(app.report)),
  );
  const { warnings } = await Effect.runPromise(Effect.provide(program, App.layer([db, admin])));
  assertMatch(warnings[0].message, /still has the released value/);
});

Deno.test("merged scoped layers commit under Layer.build, and in a finalizer", async () => {
  const t = new Trace();
  const merged: Loose = Layer.mergeAll(
    t.bean("Tx", { lifetime: "scoped", commit: t.note("commit Tx") }),
    Layer.empty,
  );
  for (
    const program of [
      Layer.build(merged),
      Effect.addFinalizer(() => Effect.provide(Effect.void, merged) as Loose),
    ]
  ) {
    await Effect.runPromise(Effect.scoped(program as Loose));
    assertEquals(t.take().includes("commit Tx"), true);
  }
});
