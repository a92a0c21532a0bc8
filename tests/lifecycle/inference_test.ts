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

Deno.test("what a need held all along is left to it, and what a need makes or hands out is not", async () => {
  const closed: string[] = [];
  const resource = (name: string) => ({ close: () => void closed.push(name) });
  const picks: Record<string, (infra: Loose) => unknown> = {
    field: (infra) => infra.pool,
    deep: (infra) => infra.sql.replicas.east,
    tenant: (infra) => infra.tenants.get("a"),
    made: (infra) => infra.last = resource("made"),
    lent: (infra) => infra.busy[0] = infra.idle.pop(),
  };
  await using app = await App.start([
    bean("Infra", {
      acquire: () => ({
        pool: resource("pool"),
        sql: { replicas: { east: resource("east") } },
        tenants: new Map([["a", resource("tenant")]]),
        idle: [resource("lent"), resource("lent")],
        busy: [],
      }),
    }),
    ...Object.entries(picks).map(([name, pick]) =>
      bean(name, { lifetime: "scoped", needs: ["Infra"], acquire: ({ Infra }) => pick(Infra) })
    ),
  ]);
  for (const name of Object.keys(picks)) {
    for (const _ of [1, 2]) await app.withScope((scope) => scope.resolve(key(name)));
  }
  assertEquals(closed, ["made", "made", "lent", "lent"]);
  assertEquals(app.report().warnings.map(({ bean }) => bean), ["tenant"]);
});

Deno.test("a value that is released for a second scope is warned of", async () => {
  const pool = { close() {} };
  await using app = await App.start([bean("Pool", { lifetime: "scoped", acquire: () => pool })]);
  for (const _ of [1, 2, 3]) await app.withScope((scope) => scope.resolve(key("Pool")));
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
  assertMatch(await warningsOf(bean("Server", { acquire })), /new Promise\(\(done\) => self.close\(done\)\)/);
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
