// What is done for a bean with no `release`. The real clients are in tests/long/clients.

import fs from "node:fs";
import http from "node:http";
import { PassThrough } from "node:stream";
import { assertEquals, assertMatch, assertRejects } from "@std/assert";
import * as Context from "effect/Context";
import { App, Bean, CloseError, type HookContext } from "@beanpole/core";
import { key, type Loose, type Spec, Trace } from "../support/beans.ts";
import { tempDir } from "../support/process.ts";

const bean = (name: string, spec: Spec) => new Trace().bean(name, { release: undefined, ...spec });

async function warningsOf(...beans: Bean<Loose>[]) {
  await using app = await App.start(beans);
  return app.report().warnings.map(({ bean, message }) => `${bean}: ${message}`).join("\n");
}

Deno.test("a Node stream is flushed before it is destroyed, as a bean's value and through ctx.use", async () => {
  await using temp = await tempDir();
  const path = `${temp.dir}/out`;
  const open = () => fs.createWriteStream(path);
  for (const acquire of [open, (_: unknown, { use }: HookContext) => use(open())]) {
    for (const ends of [false, true]) {
      const stop = (stream: fs.WriteStream) => void stream[ends ? "end" : "write"]("x".repeat(12_000));
      assertEquals(await warningsOf(bean("Out", { acquire, stop })), "");
      assertEquals(fs.statSync(path).size, 12_000);
    }
  }
});

Deno.test("a stream that cannot be flushed fails the close, and one that nobody reads does not hold it", async () => {
  const full = bean("Out", { acquire: () => fs.createWriteStream("/"), stop: (out) => void out.write("x") });
  await assertRejects(() => warningsOf(full), CloseError, "EISDIR");
  const unread = new PassThrough();
  unread.write("x".repeat(1 << 20));
  await warningsOf(bean("Pipe", { acquire: () => unread }));
  assertEquals(unread.destroyed, true);
});

Deno.test("what has been closed already, or was never opened, closes cleanly", async () => {
  const shut = { isOpen: false, close: () => Promise.reject(new Error("The client is closed")) };
  const beans = [
    bean("Server", { acquire: () => http.createServer() }),
    bean("Sink", { acquire: () => new WritableStream(), stop: (sink) => sink.close() }),
    bean("Client", { acquire: () => shut }),
  ];
  assertEquals(await warningsOf(...beans), "");
  await assertRejects(
    () => warningsOf(bean("Open", { acquire: () => ({ ...shut, isOpen: true }) })),
    CloseError,
  );
});

Deno.test("the app, the scope and the process's own streams are never closed for a bean", async () => {
  const values = [globalThis, process, process.stdout, Deno.stderr];
  const app = await App.start([
    bean("App", { acquire: (_, { app }) => app }),
    bean("Scope", { lifetime: "scoped", acquire: (_, { app }) => app.currentScope() }),
    ...values.map((value, index) => bean(`Process ${index}`, { acquire: () => value })),
  ]);
  await app.withScope((scope) => scope.resolve(key("Scope")));
  await (await app.child([bean("Parent", { acquire: () => app })])).close();
  assertEquals([app.state, app.report().warnings], ["running", []]);
  await app.close();
  assertEquals([process.stdout.writable, Deno.stderr.writeSync(new Uint8Array())], [true, 0]);
});

const PICKS: Record<string, (infra: Loose, fresh: object) => unknown> = {
  "in a field": (infra) => infra.pool,
  "far down": (infra) => infra.a.b.c.d.e.f[0],
  "in a map": (infra) => infra.tenants.get("a"),
  "in a set": (infra) => [...infra.set][0],
  "that has just been cached": (infra, fresh) => infra.tenants.set("b", fresh).get("b"),
  "that has just been put in a field": (infra, fresh) => infra.last = fresh,
};
for (const [where, pick] of Object.entries(PICKS)) {
  Deno.test(`a need's resource ${where} is left open with a warning, however it is reached and beside what`, async () => {
    const closed: string[] = [];
    const resource = (name: string) => ({ close: () => void closed.push(name) });
    const ways: Record<string, Spec> = {
      needed: { needs: ["Large", "Infra"], acquire: ({ Infra }) => pick(Infra, resource("fresh")) },
      provided: { needs: ["Infra()"], acquire: async ({ Infra }) => pick(await Infra(), resource("fresh")) },
      fetched: { acquire: (_, { app }) => pick(app.get(key("Infra")), resource("fresh")) },
      own: { needs: ["Large", "Infra"], acquire: () => resource("own") },
    };
    await using app = await App.start([
      bean("Large", { acquire: () => new Map(Array.from({ length: 3000 }, (_, n) => [n, {}])) }),
      bean("Infra", {
        acquire: () => ({
          pool: resource("pool"),
          a: { b: { c: { d: { e: { f: [resource("deep")] } } } } },
          tenants: new Map([["a", resource("tenant")]]),
          set: new Set([resource("member")]),
        }),
      }),
      ...Object.entries(ways).map(([name, spec]) => bean(name, { lifetime: "scoped", ...spec })),
    ]);
    for (const name of Object.keys(ways)) {
      for (const _ of [1, 2]) await app.withScope((scope) => scope.resolve(key(name)));
    }
    assertEquals(closed, ["own", "own"]);
    const { warnings } = app.report();
    assertEquals(warnings.map(({ bean }) => bean), ["needed", "provided", "fetched"]);
    assertMatch(warnings[0].message, /^"Infra" holds its value.*release: false/);
  });
}

Deno.test("a guest who came first does not get the admin's pool closed", async () => {
  let closes = 0;
  const db = Bean.define("db", { acquire: () => ({ admin: { close: () => closes++ } }) });
  const Role = Bean.key<string>()("Role");
  const conn = Bean.define("conn", {
    lifetime: "scoped",
    needs: { db, role: Role },
    acquire: ({ db, role }) => role === "admin" ? db.admin : null,
  });
  await using app = await App.start([db, conn, Bean.input(Role)]);
  for (const role of ["guest", "admin"]) {
    await app.withScope((s) => s.resolve(conn), [Bean.value(Role, role)]);
  }
  assertEquals(closes, 0);
});

Deno.test("no need is looked into for a value that is no resource", async () => {
  let looks = 0;
  const watched = new Proxy({}, { ownKeys: () => (looks++, []) });
  const gives = (value: object) =>
    warningsOf(
      bean("Big", { acquire: () => watched }),
      bean("User", { needs: ["Big"], acquire: () => value }),
    );
  await gives({ name: "plain" });
  assertEquals(looks, 0);
  await gives({ close() {} });
  assertEquals(looks, 1);
});

Deno.test("a wrapper is warned of by its client, unless that is another bean's", async () => {
  const pool = bean("Pool", { acquire: () => ({ end() {} }), release: (pool) => pool.end() });
  assertMatch(
    await warningsOf(bean("Db", { acquire: () => ({ $client: { end() {} } }) })),
    /self\.\$client\.end\(\)/,
  );
  assertEquals(
    await warningsOf(pool, bean("Db", { needs: ["Pool"], acquire: ({ Pool }) => ({ $client: Pool }) })),
    "",
  );
});

Deno.test("a value that is released for a second scope is warned of", async () => {
  const pool = { close() {} };
  let count = 0;
  const acquire = () => count++ < 100 ? { close() {} } : pool;
  await using app = await App.start([bean("Pool", { lifetime: "scoped", acquire })]);
  while (count < 103) await app.withScope((scope) => scope.resolve(key("Pool")));
  assertMatch(String(app.report()), /\nwarning: "Pool": its value was released before[^\n]*$/);
});

Deno.test("end() is never guessed: a warning says what to write, and writing it silences the warning", async () => {
  let ends = 0;
  const acquire = () => ({ end: () => ends++ });
  assertMatch(
    await warningsOf(bean("Pool", { acquire })),
    /^Pool: .*Write release: \(self\) => self.end\(\)/,
  );
  assertEquals(ends, 0);
  const cures: Spec[] = [
    { release: (self) => self.end() },
    { release: false },
    { init: (self, _, { defer }) => defer(() => self.end()) },
  ];
  for (const cure of cures) assertEquals(await warningsOf(bean("Pool", { acquire, ...cure })), "");
  assertEquals(await warningsOf(bean("Repo", { acquire: () => ({ destroy: (id: number) => id }) })), "");
});

Deno.test("a close that takes an argument is given none, and is warned of", async () => {
  const calls: unknown[] = [];
  const acquire = () => ({ close: (force: unknown) => calls.push(force) });
  assertMatch(
    await warningsOf(bean("Server", { acquire })),
    /new Promise\(\(done\) => self.close\(done\)\).*release: false/,
  );
  assertEquals(calls, [undefined]);
});

Deno.test("a remote client that answers to any name is sent no close", async () => {
  const calls: unknown[] = [];
  const remote = new Proxy({}, {
    get: (_, name) => /^(then|~)/.test(String(name)) ? undefined : () => calls.push(name),
  });
  assertMatch(await warningsOf(bean("Rpc", { acquire: () => remote })), /answers to any method's name/);
  assertEquals(calls, []);
});

Deno.test("two key classes with one string are warned of, in a child too", async () => {
  class One extends Context.Service<One, number>()("Port") {}
  class Two extends Context.Service<Two, number>()("Port") {}
  const user = (port: typeof One): Loose => Bean.make(key("User"), { needs: { port }, acquire() {} });
  assertMatch(await warningsOf(Bean.value(One, 1) as Loose, user(Two)), /^Port: two different key classes/);
  await using app = await App.start([Bean.value(One, 1), user(One)]);
  assertEquals([app.report().warnings.length, (await app.child([user(Two)])).report().warnings.length], [
    0,
    1,
  ]);
});
