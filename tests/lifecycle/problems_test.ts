// Problems that users of other containers run into, each solved through the public API.

import { DatabaseSync } from "node:sqlite";
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import * as Effect from "effect/Effect";
import { App, Bean, ClosedError, Processor, WiringError } from "@beanpole/core";
import { gate, isPending, key, type Loose, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

Deno.test("a transaction in a stop hook and one in a release hook both commit", async () => {
  const path = await Deno.makeTempFile();
  const t = new Trace();
  const write = (text: string) => (_: unknown, { Db }: Loose) =>
    Db.exec(`BEGIN; INSERT INTO notes VALUES ('${text}'); COMMIT`);
  const app = await App.start([
    Bean.make(key("Db"), {
      acquire: () => new DatabaseSync(path),
      init: (db) => db.exec("CREATE TABLE notes (text)"),
    }),
    t.service("Jobs", { needs: ["Db"], stop: write("stop"), release: write("release") }),
  ]);
  await app.close();
  {
    using db = new DatabaseSync(path);
    assertEquals(db.prepare("SELECT text FROM notes").all().map(({ text }) => text), ["stop", "release"]);
  }
  await Deno.remove(path);
});

Deno.test("asking for an unbuilt bean during release is a ClosedError that says what to do", async () => {
  const t = new Trace();
  const advice =
    `Cannot build "Mailer": the app has begun to release its beans. Declare it in "needs", or do the work in "stop"`;
  const app = await App.start([
    t.bean("Mailer", { lazy: true }),
    t.bean("A", {
      async release(_self, _deps, { app }) {
        assertThrows(() => app.get(key("Mailer")), ClosedError, advice);
        assertEquals(
          (await assertRejects(() => app.resolve(key("Mailer")), ClosedError, advice)).bean,
          "Mailer",
        );
      },
    }),
  ]);
  await app.close();
  assertEquals(t.log, ["acquire A", "init A", "release A"]);
});

Deno.test("a cleanup sees the instance that the app used, never a fresh one", async () => {
  const t = new Trace();
  const seen = new Set();
  const app = await App.start([
    t.bean("Cache", { lazy: true, release: (self) => seen.add(self) }),
    t.bean("A", {
      needs: ["Cache"],
      release: async (_, { Cache }, { app }) =>
        seen.add(Cache).add(app.get(key("Cache"))).add(await app.resolve(key("Cache"))),
    }),
  ]);
  const used = app.get(key("Cache"));
  await app.close();
  assertEquals([seen.size, seen.has(used), t.of("acquire")], [1, true, ["Cache", "A"]]);
});

Deno.test("a close waits for work that is still using beans in withScope", async () => {
  const t = new Trace();
  const work = gate();
  const app = await App.start([t.bean("Db"), t.bean("Tx", { lifetime: "scoped", needs: ["Db"] })]);
  const result = app.withScope(async (scope) => {
    await work.wait();
    return (await scope.resolve(key("Tx"))).Db.name;
  });
  const closing = app.close();
  assert(await isPending(closing));
  assertEquals(t.of("release"), []);
  work.open();
  await closing;
  assertEquals([await result, t.of("release")], ["Db", ["Tx", "Db"]]);
});

Deno.test("a request-scoped bean is tested with fake inputs and no server", async () => {
  const t = new Trace();
  await using app = await App.start([
    Bean.input(key("User")),
    t.bean("Cart", { lifetime: "scoped", needs: ["User"] }),
  ]);
  {
    await using scope = app.scope([Bean.value(key("User"), "ada")]);
    assertEquals(await scope.resolve(key("Cart")), { name: "Cart", User: "ada" });
  }
  assertEquals(t.of("release"), ["Cart"]);
  await assertRejects(
    () => app.resolve(key("Cart")),
    WiringError,
    "there is no scope here. Resolve it from app.withScope",
  );
  assertThrows(() => app.get(key("Cart")), WiringError, "app.withScope");
  await assertRejects(
    () => app.withScope((scope) => scope.resolve(key("Cart"))),
    WiringError,
    "Open the scope with [Bean.value(User, ...)]",
  );
});

Deno.test("an interceptor records on the current request alone, with 1,000 interleaved", async () => {
  await using app = await App.start([Bean.make(key("Timings"), { lifetime: "scoped", acquire: () => [] })]);
  const intercept = async (id: number) => (await app.currentScope()!.resolve(key("Timings"))).push(id);
  const all = gate();
  const requests = Array.from({ length: 1000 }, (_, id) =>
    app.withScope((scope) => {
      const query = Effect.suspend(() => Effect.promise(() => intercept(id)));
      return id % 2
        ? Effect.gen(function* () {
          yield* query;
          yield* Effect.promise(all.wait);
          yield* Effect.all([Effect.andThen(Effect.yieldNow, query), Effect.delay(query, id % 3)], {
            concurrency: 2,
          });
          return yield* Effect.promise(() => scope.resolve(key("Timings")));
        })
        : intercept(id).then(all.wait).then(() => intercept(id)).then(idle).then(() => intercept(id))
          .then(() => scope.resolve(key("Timings")));
    }));
  await idle();
  assertEquals(app.currentScope(), undefined);
  all.open();
  assertEquals(await Promise.all(requests), requests.map((_, id) => [id, id, id]));
});

Deno.test("chosen methods of chosen beans are intercepted, and a processor acts before release", async () => {
  class Flaky {
    #calls = 0;
    fetch() {
      return ++this.#calls < 3 ? Promise.reject(new Error("flaky")) : Promise.resolve(this.#calls);
    }
    peek = () => this.#calls;
  }
  const t = new Trace();
  const retry = Processor.intercept({
    matches: (_, bean) => bean.name === "Remote",
    around({ method, proceed }) {
      const attempt = (): unknown => (proceed() as Promise<unknown>).catch(attempt);
      return method === "fetch" ? attempt() : proceed();
    },
  });
  const flush = { beforeRelease: (_: unknown, { name }: { name: string }) => t.log.push(`flush ${name}`) };
  const app = await App.start(
    ["Remote", "Local"].map((name) => t.bean(name, { acquire: () => new Flaky() })),
    { processors: [retry, flush] },
  );
  assertEquals([await app.get(key("Remote")).fetch(), app.get(key("Remote")).peek()], [3, 3]);
  await assertRejects(() => app.get(key("Local")).fetch(), Error, "flaky");
  await app.close();
  t.assertOrder("flush Remote", "release Remote");
});

Deno.test("a test overrides one deep bean and builds only what it needs", async () => {
  const t = new Trace();
  const beans = [
    t.service("Http", { needs: ["Api"] }),
    t.bean("Api", { needs: ["Repo"] }),
    t.bean("Repo", { needs: ["Db"] }),
    t.bean("Db", { needs: ["Vault"] }),
    t.bean("Vault"),
  ];
  await using app = await App.start(beans, {
    overrides: [Bean.value(key("Db"), "fake")],
    only: [key("Api")],
  });
  assertEquals([app.get(key("Api")).Repo.Db, t.of("acquire")], ["fake", ["Repo", "Api"]]);
  await assertRejects(
    () => App.start(beans, { overrides: [Bean.value(key("Bd"), 1)] }),
    WiringError,
    `the override for "Bd" matches no bean`,
  );
  await assertRejects(() => App.start(beans, { only: [key("Ipa")] }), WiringError, `"only" names "Ipa"`);
});
