// The real hosts are in tests/long/hosts/check.ts.

import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import * as Effect from "effect/Effect";
import { App, Bean, ClosedError, StartError, WiringError } from "@beanpole/core";
import { serveFetch } from "@beanpole/core/fetch";
import { gate, isPending, key, type Loose, type LooseApp, throws, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

class Lines {
  readonly #lines: string[] = [];
  info(...args: string[]) {
    this.#lines.push(`info ${args}`);
  }
  warn = this.info;
  error = this.info;
  toString() {
    return this.#lines.join("\n");
  }
}

const attach = (beans: Loose[], options = {}): Promise<LooseApp> =>
  App.attach("test", beans, { logger: new Lines(), ...options });
const listeners = () => ["SIGINT", "SIGTERM", "uncaughtException"].map((name) => process.listenerCount(name));

Deno.test("it prints as App.run does, and listens for signals alone, for as long as the app is open", async () => {
  const logger = new Lines();
  const app = await attach([], { logger });
  assertEquals(listeners(), [1, 1, 0]);
  await app.close();
  await idle();
  assertEquals(listeners(), [0, 0, 0]);
  assertMatch(String(logger), /^info ready in .*\ninfo closing: shutdown was requested\ninfo closed in/);
});

Deno.test("calls that overlap take turns, and each closes the app before it", async () => {
  const t = new Trace();
  const apps = await Promise.all(
    [1, 2, 3].map((n) => attach([t.bean(`V${n}`, { init: idle, release: idle })])),
  );
  assertEquals(t.log.filter((line) => !line.startsWith("init")), [
    "acquire V1",
    "release V1",
    "acquire V2",
    "release V2",
    "acquire V3",
  ]);
  assertEquals(apps.map(({ state }) => state), ["closed", "closed", "running"]);
  await apps[2].close();
});

Deno.test("an app that a later attach has closed says so, however it is used", async () => {
  const logger = new Lines();
  const db = Bean.define("db", { acquire: () => ({}) });
  const api = Bean.define("api", { needs: { db: Bean.provider(db) }, acquire: (deps) => deps });
  const web = serveFetch("web", { handler: () => new Response() });
  const first = await App.attach("test", [db, api, web], { logger });
  const [provider, { fetch }] = [first.get(api).db, first.get(web)];
  const second = await attach([db]);

  const reason = `a later App.attach("test") has closed this app. The likely cause is a bundler`;
  const uses = [
    () => first.get(db),
    () => first.resolve(db),
    () => first.scope(),
    () => first.withScope(() => {}),
    () => first.runPromise(Effect.void),
    () => first.start(),
    () => first.child([]),
    () => first.replace(db),
    provider,
  ];
  for (const use of uses) await assertRejects(() => Promise.try<unknown, []>(use), ClosedError, reason);
  for (const _ of [1, 2]) assertEquals((await fetch(new Request("http://host/"))).status, 503);
  assertEquals(String(logger).split(`it answers 503, because ${reason}`).length - 1, 1);

  // An app that was already closing was not closed by the attach.
  second.shutdown();
  await using _third = await attach([]);
  await assertRejects(() => second.resolve(db), ClosedError, "the app is closed. Finish using beans");
});

Deno.test("shared beans that both list stay open and running, lazy or not, and through a boot that fails", async () => {
  const t = new Trace();
  const [pool, lazy, dropped] = [
    t.service("Pool"),
    t.bean("Lazy", { lazy: true, needs: ["Pool"] }),
    t.bean("Dropped"),
  ]
    .map((bean) => Bean.shared(bean));
  await (await attach([pool, lazy, dropped])).resolve(key("Lazy"));
  t.take();
  await assertRejects(() => attach([pool, lazy, t.bean("Typo", { init: throws("no") })]), StartError);
  const app = await attach([pool, lazy]);
  assertEquals(t.take().filter((line) => !line.endsWith("Typo")), ["release Dropped"]);
  await app.close();
  assertEquals(t.log, ["stop Pool", "release Lazy", "release Pool"]);
});

Deno.test("wrong input is refused by name, and leaves the app before it running", async () => {
  await using app = await attach([]);
  await assertRejects(() => attach([new Trace().bean("Api", { needs: ["Db"] })]), WiringError);
  await assertRejects(
    () => attach([], { logger: { info() {}, warn() {} } }),
    TypeError,
    `"logger" must have the functions info, warn and error, but has no "error"`,
  );
  await assertRejects(() => attach([], { tracer: {} }), TypeError, `"tracer" must be`);
  await assertRejects(() => attach([], { main() {} }), TypeError, `"main" is not a field`);
  await assertRejects(() => App.attach("", []), TypeError, "the name");
  assertEquals(app.state, "running");
});

Deno.test("a logger or a tracer that throws breaks no boot and no close", async () => {
  const boom = throws(new Error("boom"));
  const span = { setAttribute: boom, setStatus: boom, recordException: boom, end: boom };
  const faulty = [
    { logger: { info: boom, warn: boom, error: boom } },
    { logger: { info: () => Promise.reject("boom"), warn: boom, error: boom } },
    { tracer: { startActiveSpan: boom } },
    { tracer: { startActiveSpan: (...args: Loose[]) => args.at(-1)(span) } },
  ];
  for (const options of faulty) {
    const t = new Trace();
    await (await attach([t.service("Db")], options)).close();
    assertEquals(t.log.length, 5);
  }
});

Deno.test("serveFetch works unbound, passes on what the host gave, and answers 503 while it is not running", async () => {
  const web = serveFetch("web", {
    handler: (_request, _deps, _scope, env: string, n: number) => new Response(env + n),
  });
  const app = await App.start([web]);
  const { fetch } = app.get(web);
  const seen = [];
  for (const change of [() => {}, app.stop, app.start, app.close]) {
    await change();
    seen.push(await (await fetch(new Request("http://host/"), "env", 1)).text());
  }
  assertEquals(seen, ["env1", "Service Unavailable", "env1", "Service Unavailable"]);
  await assertRejects(() => fetch("/" as Loose, "", 0), TypeError, "takes a Request");
});

Deno.test("under serveFetch a scope lasts until its stream is read, and a request that was aborted commits nothing", async () => {
  const t = new Trace();
  const web = serveFetch("web", {
    handler: (_request, _deps, scope) =>
      scope.resolve(key("Tx")).then(() => new Response(new Blob(["a"]).stream())),
  });
  const releasing = gate();
  const app: LooseApp = await App.start([
    web,
    t.bean("Tx", { lifetime: "scoped", commit: t.note("commit Tx"), release: releasing.wait }),
  ]);
  const waited: Promise<void>[] = [];
  const response = await app.get(web).fetch(new Request("http://host/"), {}, {
    waitUntil: (work: Promise<void>) => waited.push(work),
  });
  assert(await isPending(releasing.reached));
  assertEquals([await response.text(), await isPending(waited[0])], ["a", true]);
  releasing.open();
  await waited[0];
  await app.get(web).fetch(new Request("http://host/", { signal: AbortSignal.abort() }));
  await app.close();
  assertEquals([t.of("commit").length, t.of("release").length], [1, 2]);
});
