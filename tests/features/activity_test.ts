// What a running app says that it is doing.

import { assert, assertEquals, assertMatch, assertRejects, assertStringIncludes } from "@std/assert";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Option from "effect/Option";
import * as Tracer from "effect/Tracer";
import { App, Bean, CloseError } from "@beanpole/core";
import { serveFetch } from "@beanpole/core/fetch";
import { timed } from "../support/app.ts";
import { hang, key, type LooseApp, throws } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

Deno.test("a report lists the steps in progress during the boot, oldest first", async () => {
  const { t, clock, start } = timed();
  let app!: LooseApp;
  let own: unknown;
  const booting = start([
    t.bean("Db", { needs: ["Config"], init: () => clock.sleep(5000) }),
    t.bean("Search", { acquire: () => clock.sleep(9000) }),
    Bean.define("Config", {
      acquire: () => clock.sleep(1000),
      init: (_self, _deps, ctx) => void (app = ctx.app as LooseApp, own = app.report().pending),
    }),
  ]);
  await clock.advance(3000);
  assertEquals(own, [{ bean: "Search", step: "acquire", age: 1000 }, {
    bean: "Config",
    step: "init",
    age: 0,
  }]);
  const report = app.report();
  assertEquals(report.pending, [{ bean: "Search", step: "acquire", age: 3000 }, {
    bean: "Db",
    step: "init",
    age: 2000,
  }]);
  assertMatch(
    String(report),
    /^Boot has taken 3000 ms so far[^]*\nPending: "Search" \(acquire\) for 3 s, "Db" \(init\) for 2 s$/,
  );
  await using _ = await clock.through(booting);
  assertEquals(app.report().pending, []);
});

/** An app whose requests and jobs never end. */
async function stuck(options = {}) {
  const { t, clock, start } = timed();
  const server = (name: string) =>
    serveFetch(name, {
      handler: (_request, _deps, scope) => scope.resolve(key("Tx") as never).then(hang) as never,
    });
  const app = await start([server("web"), server("other"), t.bean("Tx", { lifetime: "scoped" })], options);
  async function send(path: string, name = "web") {
    const { fetch } = app.get(key(name)) as { fetch(request: Request): Promise<Response> };
    fetch(new Request(`http://shop${path}`)).catch(() => {});
    await clock.advance(1000);
  }
  const close = async () => (await assertRejects(() => clock.through(app.close()), CloseError)).message;
  return { app, clock, send, close };
}

Deno.test("a report lists the open scopes of an app and its children, oldest first", async () => {
  const { app, clock, send, close } = await stuck();
  const child = await app.child([]);
  const scope = child.scope();
  await scope.resolve(key("Tx") as never);
  await clock.advance(500);
  await send("/export/42?token=secret");
  assertEquals(JSON.parse(JSON.stringify(app.report())).scopes, [
    { label: "a scope", age: 1500, beans: ["Tx"] },
    { label: "GET /export/42", age: 1000, beans: ["Tx"] },
  ]);
  assertStringIncludes(String(app.report()), `Open scopes: a scope (2 s, with "Tx"), GET /export/42 (1 s)`);
  await scope.close();
  assertEquals(app.report().scopes.length, 1);
  await close();
  assertEquals(app.report().scopes, []);
});

for (const option of ["stopTimeout", "closeTimeout"]) {
  Deno.test(`a drain that outlasts ${option} names its own oldest requests, and counts the rest`, async () => {
    const { app, send, close } = await stuck({ [option]: 2000 });
    app.withScope(hang).catch(() => {});
    await send("/elsewhere", "other");
    for (const n of [1, 2, 3, 4, 5]) await send(`/export/${n}?token=secret`);
    const message = await close();
    assertStringIncludes(
      message,
      `"web" failed in stop: TimeoutError: it outlasted ${option} (2000 ms) and was left behind, with 5 requests still open: ` +
        `GET /export/1 (7 s), GET /export/2 (6 s), GET /export/3 (5 s) and 2 more\n`,
    );
    assertMatch(message, /"other" failed in stop: .* 1 request still open: GET \/elsewhere \(8 s/);
    assertMatch(message, /work in a scope did not finish: .* 1 scope still open: a scope \(\d+ s\)/);
  });
}

Deno.test("a report fits one screen for any mix of sizes, shows what matters most, and keeps its data whole", async () => {
  for (const size of [1, 21, 22, 23, 300]) {
    for (const [chain, failed] of [[1, 0], [5, 2], [size, 0], [2, size]]) {
      const { t, clock, start } = timed();
      const name = (n: number) => `${"long".repeat(n % 13)}${n}`;
      const link = (n: number) =>
        t.bean(`Link${n}`, { needs: n ? [`Link${n - 1}`] : [], init: () => clock.sleep(1000) });
      const range = <T>(length: number, make: (n: number) => T) => Array.from({ length }, (_, n) => make(n));
      await using app = await clock.through(start([
        range(size, (n) => t.bean(name(n), { init: () => clock.sleep(n === 0 ? 900 : n % 7) })),
        range(chain, link),
        range(failed, (n) => t.bean(`Bad${n}`, { lazy: true, init: throws("no") })),
        range(failed, (n) => Bean.define(`Warned${n}`, { acquire: () => ({ end() {} }) })),
        t.bean("Slow", { lazy: true, init: () => clock.sleep(1) }),
      ]));
      for (let n = 0; n < failed; n++) await assertRejects(() => app.resolve(key(`Bad${n}`)));
      const slow = app.resolve(key("Slow"));
      range(size, () => app.scope());
      await idle();
      const report = app.report();
      await clock.through(slow);

      const text = String(report);
      const lines = text.split("\n");
      assert(
        lines.length <= 24 && lines.every((line) => line.length <= 100 || line.startsWith("warning")),
        text,
      );
      const rows = lines.filter((line) => line.includes(" |"));
      assertEquals(rows.length + Number(text.match(/^ {2}and (\d+) more:/m)?.[1] ?? 0), report.beans.length);
      assertEquals([report.beans.length, report.criticalPath.length, report.scopes.length], [
        size + chain + 2 * failed + 1,
        chain,
        size,
      ]);
      assertMatch(text, new RegExp(`Critical path: Link0( .*Link${chain - 1})?\nPending: "Slow"`));
      const wanted = failed > 2 ? ["Bad0"] : [
        ...range(failed, (n) => `Bad${n}`),
        "Slow",
        ...chain <= 5 ? [...range(chain, (n) => `Link${n}`), "0"] : [],
      ];
      assertEquals(
        wanted.filter((name) => !rows.some((row) => row.slice(2).startsWith(`${name} `))),
        [],
        text,
      );
    }
  }
});

Deno.test("with an Effect tracer, a singleton's task is no part of the step that forks it", async () => {
  const parent = Promise.withResolvers<Option.Option<unknown>>();
  const consumer = Bean.define("consumer", {
    start: (_self, _deps, { fork }) => fork(Effect.map(Effect.option(Effect.currentSpan), parent.resolve)),
  });
  await using _ = await App.start([consumer], { context: Context.make(Tracer.Tracer, Tracer.nativeTracer) });
  assert(Option.isNone(await parent.promise));
});
