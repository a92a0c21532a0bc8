// What is done for a bean with no `release`. The real clients are in tests/long/clients, and the
// runtimes' own types in tests/long/resources.

import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { EventEmitter, once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import net from "node:net";
import { PassThrough } from "node:stream";
import { Worker as Thread } from "node:worker_threads";
import { assertEquals, assertMatch, assertRejects } from "@std/assert";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import { App, Bean, CloseError, type HookContext } from "@beanpole/core";
import { key, type Loose, type Spec, Trace } from "../support/beans.ts";
import { tempDir } from "../support/process.ts";

const bean = (name: string, spec: Spec) => new Trace().bean(name, { release: undefined, ...spec });

async function warningsOf(...beans: Bean<Loose>[]) {
  const app = await App.start(beans, { onEvent() {} });
  await app.close();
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

const DEAF = `trap "" TERM; echo ready; exec sleep 60`;
const unix = { ignore: Deno.build.os === "windows" };

Deno.test("a child that ignores SIGTERM is killed at the deadline, which is reported", unix, async () => {
  const ofDeno = new Deno.Command("sh", { args: ["-c", DEAF], stdout: "piped" }).spawn();
  for await (const _ of ofDeno.stdout) break;
  const [ofNode, used, signalled] = [1, 2, 3].map(() => spawn("sh", ["-c", DEAF]));
  await Promise.all([ofNode, used, signalled].map((child) => once(child.stdout, "data")));
  signalled.kill();
  const closed = Promise.all([ofNode, used, signalled].map((child) => once(child, "close")));
  const ways: Spec["acquire"][] = [
    () => ofDeno,
    () => ofNode,
    () => signalled,
    (_, { use }) => void use(used),
  ];
  for (const acquire of ways) {
    await assertRejects(
      () => warningsOf(bean("Child", { acquire, releaseTimeout: 20 })),
      CloseError,
      "TimeoutError",
    );
  }
  await closed;
  assertEquals([(await ofDeno.status).signal, ofNode.signalCode, used.signalCode], [
    "SIGKILL",
    "SIGKILL",
    "SIGKILL",
  ]);
});

Deno.test("a child that has ended, or never began, is released without a word", unix, async () => {
  const after = (event: string, command: string) => async () => {
    const child = spawn(command);
    await once(child, event);
    return child;
  };
  const ended = async () => {
    const child = new Deno.Command("true", { stdin: "piped", stdout: "piped", stderr: "piped" }).spawn();
    await child.status;
    return child;
  };
  const killed = async () => {
    const child = spawn("sleep", ["60"]);
    child.kill();
    await once(child, "exit");
    return child;
  };
  for (const acquire of [killed, after("exit", "true"), after("error", "/no/such/program"), ended]) {
    assertEquals(await warningsOf(bean("Child", { acquire })), "");
  }
});

Deno.test("a WebSocket's buffer is sent to a slow peer, whose answer is awaited for only a while", async () => {
  const server = net.createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const socket = new WebSocket(`ws://127.0.0.1:${(server.address() as net.AddressInfo).port}`);
  const [peer] = await once(server, "connection");
  const [, nonce] = /key: (.*)\r/i.exec(String(await once(peer, "data")))!;
  const accept = createHash("sha1").update(`${nonce}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`).digest("base64");
  peer.pause().write(
    `HTTP/1.1 101 OK\r\nupgrade: websocket\r\nconnection: upgrade\r\nsec-websocket-accept: ${accept}\r\n\r\n`,
  );
  await once(socket, "open");
  for (let count = 0; count < 200; count++) socket.send("x".repeat(100_000));
  // The peer begins to read only after the 2 s that it would have for its answer.
  const reading = setTimeout(() => peer.resume(), 2500);
  const warnings = await warningsOf(bean("Socket", { acquire: () => socket }));
  const seen = [warnings, peer.isPaused(), socket.readyState];
  clearTimeout(reading);
  peer.destroy();
  await Promise.all([new Promise((resolve) => socket.onclose = resolve), once(server.close(), "close")]);
  assertEquals(seen, ["", false, WebSocket.CLOSING]);
});

Deno.test("a stream that may be a part of a need is left alone, and so is its reader", async () => {
  await using temp = await tempDir();
  await using app = await App.start([
    bean("File", { acquire: () => Deno.create(`${temp.dir}/file`) }),
    bean("Stream", { lifetime: "scoped", needs: ["File"], acquire: ({ File }) => File.readable }),
    bean("Reader", { lifetime: "scoped", needs: ["Stream"], acquire: ({ Stream }) => Stream.getReader() }),
  ]);
  for (const name of ["Stream", "Reader"]) await app.withScope((scope) => scope.resolve(key(name)));
  const file = app.get(key("File")) as Deno.FsFile;
  assertEquals([file.writeSync(new Uint8Array(3)), app.report().warnings], [3, []]);
});

Deno.test("a stream's failure to cancel is reported, and an earlier failure or a lost lock is not", async () => {
  const failing = () => new ReadableStream({ cancel: () => Promise.reject(new Error("stuck")) });
  await assertRejects(() => warningsOf(bean("In", { acquire: failing })), CloseError, "stuck");
  const beans = [
    bean("Failed", {
      acquire: () => new ReadableStream({ start: (stream) => stream.error(new Error("old")) }),
    }),
    bean("Reader", { acquire: () => failing().getReader(), stop: (self) => self.releaseLock() }),
    bean("Writer", { acquire: () => new WritableStream().getWriter(), stop: (self) => self.releaseLock() }),
    bean("Closed", { acquire: () => new WritableStream().getWriter(), stop: (self) => self.close() }),
  ];
  assertEquals(await warningsOf(...beans), "");
});

Deno.test("a writer that may be standard output's is left open if Deno hides its stream", async () => {
  let closes = 0;
  const hiding = {
    [Symbol.toStringTag]: "WritableStreamDefaultWriter",
    desiredSize: 1,
    close: () => closes++,
  };
  const writer = Deno.stdout.writable.getWriter();
  const warnings = await warningsOf(bean("Out", { acquire: () => hiding })).finally(() =>
    writer.releaseLock()
  );
  assertMatch(warnings, /^Out: this version of Deno/);
  assertEquals(closes, 0);
});

for (const hook of ["init", "start"] as const) {
  Deno.test(`what ${hook} returns is warned of if nothing will close it`, async () => {
    const resource = () => ({ [Symbol.dispose]() {} });
    const withHook = (run: Spec["init"], spec: Spec = {}) =>
      warningsOf(
        bean("Need", { acquire: () => ({ ...resource(), inner: resource() }) }),
        bean("Web", { needs: ["Need"], acquire: resource, [hook]: run, ...spec }),
      );
    assertMatch(await withHook(resource), new RegExp(`^Web: its ${hook} returns .*ctx\\.use\\(value\\)`));
    assertMatch(await withHook(() => Promise.resolve({ stop() {} })), /ctx\.use\(value, /);
    assertMatch(await withHook((self) => self.kept = resource()), /ctx\.use/);
    assertEquals(await withHook((self) => self.kept = resource(), { stop() {} }), "");
    const exempt: Spec["init"][] = [
      (self) => self,
      (_, { Need }) => Need,
      (_, { Need }) => Need.inner,
      (_self, _deps, { use }) => use(resource()),
      (_self, _deps, { app }) => app,
      (_self, _deps, { app }) => app.on("closed", () => {}),
      (_self, _deps, { app }) => app.child([]),
      (_self, _deps, { app }) => app.scope(),
      () => Effect.acquireRelease(Effect.sync(resource), () => Effect.void),
      () => process.stdout,
      () => ({ rows: [] }),
    ];
    for (const run of exempt) assertEquals(await withHook(run), "", String(run));
  });
}

Deno.test("a hook that is a generator function is warned of", async () => {
  for (const hook of ["init", "start", "stop", "commit", "check", "release"]) {
    for (const body of [function* () {}, async function* () {}]) {
      const lifetime = hook === "commit" ? "scoped" : "singleton";
      await using app = await App.start([
        Bean.make(key("Job"), { acquire() {}, lifetime, [hook]: body }) as Loose,
      ], { onEvent() {} });
      await app.withScope((scope) => scope.resolve(key("Job")));
      assertMatch(
        app.report().warnings.map(({ message }) => message).join("\n"),
        new RegExp(`^its ${hook} is a generator function.*$`),
      );
    }
  }
  assertEquals(await warningsOf(Bean.define("Job", { start: Effect.fn(function* () {}) })), "");
});

Deno.test("a thread with no Symbol.asyncDispose, as on Node 20, is terminated", async () => {
  const thread = new Thread("setInterval(() => {}, 1000)", { eval: true });
  Object.defineProperty(thread, Symbol.asyncDispose, { value: undefined });
  await once(thread, "online");
  let hasExited = false;
  thread.once("exit", () => hasExited = true);
  try {
    assertEquals(await warningsOf(bean("thread", { acquire: () => thread })), "");
    assertEquals(hasExited, true);
  } finally {
    await thread.terminate();
  }
});

Deno.test("a socket of ws that is still connecting is closed and awaited, and its error is not thrown", async () => {
  const socket = new class extends EventEmitter {
    readonly CLOSED = 3;
    readyState = 0;
    addEventListener = this.on;
    ping() {}
    terminate() {}
    close(_code?: number) {
      setTimeout(() => {
        this.emit("error", new Error("closed before the connection was established"));
        this.readyState = this.CLOSED;
        this.emit("close");
      });
    }
  }();
  assertEquals(await warningsOf(bean("socket", { acquire: () => socket })), "");
  assertEquals(socket.readyState, socket.CLOSED);
});

Deno.test("a hook may return a pipe of the child process that is its bean's value", async () => {
  const child = spawn("sleep", ["60"], { stdio: ["ignore", "pipe", "ignore"] });
  const init = () => child.stdout.on("data", () => {});
  assertEquals(await warningsOf(bean("child", { acquire: () => child, init })), "");
});

Deno.test("a field named port1 hides no warning, and a MessageChannel is closed through that port", async () => {
  const warningFor = (value: object) => warningsOf(bean("Ports", { acquire: () => value }));
  assertMatch(await warningFor({ port1: 8080, stop() {} }), /self\.stop\(\)/);
  const channel = new MessageChannel();
  assertMatch(await warningFor(channel), /self\.port1\.close\(\)/);
  channel.port1.close();
  channel.port2.close();
});
