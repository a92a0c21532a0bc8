// What every server must do. The suite runs these on `serve`, `serveFetch` and a plain `node:http` server, and the
// install check on Express and Fastify under each runtime.

import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { Bean, type CloseError, Phase } from "@beanpole/core";
import { idle } from "../../support/clock.ts";
import { connect, gate, GET, hang, Http, type Kit, occupy, Port, type Reply, server, Tx } from "./harness.ts";

const ok = (): Reply => ({ body: "ok" });
const streaming = (end: () => Promise<unknown>, headers = {}): Reply => ({
  headers,
  body: (write) => (write("data: 1\n\n"), end()),
});
const fail = () => Promise.reject(new Error("secret"));

async function isPending(promise: Promise<unknown>) {
  let pending = true;
  promise.catch(() => {}).then(() => pending = false);
  await idle();
  return pending;
}

const UPGRADE = "GET / HTTP/1.1\r\nhost: test\r\nconnection: upgrade\r\nupgrade: websocket\r\n" +
  "sec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";

export const CASES: Record<string, (kit: Kit) => Promise<void>> = {
  async "each request has its own scope, which holds the request and is current after its body"(kit) {
    const { app, get, ends, port } = await server(kit, async ({ text }): Promise<Reply> => {
      await idle();
      const { request } = await app.currentScope()!.resolve(Tx);
      return { body: `${request.url.slice(-2)} ${text.length}` };
    });
    const answers = [get("/a"), get("/b", { method: "POST", body: "x".repeat(90_000) })];
    assert.deepEqual(await Promise.all(answers), ["200 /a 0", "200 /b 90000"]);
    await app.close();
    assert.deepEqual(ends, ["success", "success"]);
    await using _free = await occupy(port);
  },

  async "a close waits for a slow handler, and turns new requests away"(kit) {
    const slow = gate();
    let stopped = false;
    const { app, get, ends } = await server(kit, slow.wait, {
      beans: [Bean.define("worker", { stop: () => stopped = true })],
    });
    const answer = get();
    await slow.reached;
    const closing = app.close();
    assert(await isPending(closing));
    assert.deepEqual([await get(), stopped], ["503 Service Unavailable", false]);
    slow.open(ok());
    await closing;
    assert.deepEqual([await answer, ends], ["200 ok", ["success"]]);
  },

  async "a close lets a slow upload finish"(kit) {
    const { app, port, arrived } = await server(kit, ({ text }) => ({ body: `got ${text}` }));
    await using client = await connect(port);
    client.send(
      "POST / HTTP/1.1\r\nhost: test\r\ncontent-type: text/plain\r\ncontent-length: 10\r\n\r\nfirst",
    );
    await arrived;
    const closing = app.close();
    assert(await isPending(closing));
    client.send("-last");
    assert.match(await client.read(), /^HTTP\/1.1 200[^]*connection: close[^]*got first-last$/i);
    await closing;
  },

  async "a close lets a stream finish, and its scope lasts as long"(kit) {
    const rest = gate();
    const { app, port, ends } = await server(kit, () => streaming(rest.wait));
    await using client = await connect(port);
    client.send(GET);
    await client.read("data: 1");
    const closing = app.close();
    assert.deepEqual([await isPending(closing), ends], [true, []]);
    rest.open();
    assert.match(await client.read(), /0\r\n\r\n$/);
    await closing;
    assert.deepEqual(ends, ["success"]);
  },

  async "a close lets a large body reach a slow client"(kit) {
    const size = 32 << 20;
    const { app, port } = await server(kit, () => ({ body: new Uint8Array(size) }));
    await using client = await connect(port);
    client.send(GET);
    const first = await client.read("\r\n\r\n");
    const closing = app.close();
    await idle();
    assert.equal(first.length - first.indexOf("\r\n\r\n") - 4 + (await client.read()).length, size);
    await closing;
  },

  async "a close ends an endless event stream cleanly"(kit) {
    const { app, port, ends } = await server(
      kit,
      () => streaming(hang, { "content-type": "text/event-stream" }),
    );
    await using client = await connect(port);
    client.send(GET);
    await client.read("data: 1");
    await app.close();
    assert.match(await client.read(), /0\r\n\r\n$/);
    assert.deepEqual(ends, ["success"]);
  },

  async "a handler or a stream that will not end is cut at the deadline"(kit) {
    for (const answer of [hang, () => streaming(hang)]) {
      const { app, clock, port, ends, arrived } = await server(kit, answer);
      await using client = await connect(port);
      client.send(GET);
      await arrived;
      const closing = app.close().then(
        () => assert.fail("a cut is no clean close"),
        (error: CloseError) => error,
      );
      await clock.advance(30_000);
      const { errors } = await closing;
      assert.deepEqual([errors.map(({ step, bean }) => `${step} ${bean.replace("Fetch", "Http")}`), ends], [[
        "stop Http",
      ], [
        "interrupted",
      ]]);
      assert.doesNotMatch(await client.read(), /0\r\n\r\n$/, "a cut response must not look whole");
      await using _free = await occupy(port);
    }
  },

  async "a WebSocket keeps its scope, and a close tells it to go away"(kit) {
    const { app, port, ends } = await server(kit, ok);
    await using client = await connect(port);
    client.send(UPGRADE);
    assert.match(await client.read("\r\n\r\n"), /^HTTP\/1.1 101/);
    client.send("\x81\x82\0\0\0\0hi");
    assert.deepEqual([await client.read("hi"), ends], ["\x81\x02hi", []]);
    const closing = app.close();
    assert.equal((await client.read("\x03\xe9"))[0], "\x88");
    client.send("\x88\x82\0\0\0\0\x03\xe9");
    await Promise.all([closing, client.read()]);
    assert.deepEqual(ends, ["success"]);
  },

  async "idle and silent connections do not hold a close up"(kit) {
    const { app, port } = await server(kit, ok);
    await using silent = await connect(port);
    await using client = await connect(port);
    client.send(GET);
    assert.match(await client.read("\r\n\r\nok"), /content-length: 2/i);
    await app.close();
    // Bun leaves a connection with the kernel until it has sent something.
    silent.send(GET);
    assert.deepEqual([await client.read(), await silent.read()], ["", ""]);
  },

  async "a client that hangs up on a stream ends its scope as an interruption"(kit) {
    const { app, port, ends, ended } = await server(kit, () => streaming(hang));
    {
      await using client = await connect(port);
      client.send(GET);
      await client.read("data: 1");
    }
    await ended;
    await app.close();
    assert.deepEqual(ends, ["interrupted"]);
  },

  async "a client that hangs up before the answer leaves the handler its scope until it answers"(kit) {
    const slow = gate();
    const { app, port, ends } = await server(kit, slow.wait);
    {
      await using client = await connect(port);
      client.send(GET);
      await slow.reached;
    }
    const closing = app.close();
    assert.deepEqual([await isPending(closing), ends], [true, []]);
    slow.open(ok());
    await closing;
    assert.equal(ends.length, 1);
  },

  async "HEAD, and a status with no body, end their scopes well"(kit) {
    const { app, get, ends } = await server(kit, ({ path }) => path === "/" ? ok() : { status: 204 });
    assert.deepEqual([await get("/", { method: "HEAD" }), await get("/none")], ["200 ", "204 "]);
    await app.close();
    assert.deepEqual(ends, ["success", "success"]);
  },

  async "a handler that throws gives a 500 and a failed scope, and the app runs on"(kit) {
    const { app, get, ended } = await server(kit, fail);
    assert.deepEqual([parseInt(await get()), await ended, app.state], [500, "failure", "running"]);
    await app.close();
  },

  async "a body that fails half way does not look whole, and its scope does not end well"(kit) {
    const rest = gate();
    const { app, port, ended } = await server(kit, () => streaming(rest.wait));
    await using client = await connect(port);
    client.send(GET);
    await client.read("data: 1");
    rest.fail(new Error("no"));
    assert.doesNotMatch(await client.read(), /0\r\n\r\n$/);
    assert.notEqual(await ended, "success");
    await app.close();
  },

  async "the port comes from a bean, and one that is taken fails the boot"(kit) {
    await using taken = await occupy();
    let released = false;
    const beans = [Bean.define("db", { release: () => released = true })];
    await assert.rejects(server(kit, ok, { port: taken.port, beans }), /"Http" failed in start/);
    assert(released);
  },

  async "it leaves its port at a stop, and listens again at the next start"(kit) {
    const { app, port, get } = await server(kit, ok);
    await app.stop();
    assert.equal(app.get(Http).addr, undefined);
    await using _free = await occupy(port);
    await app.start();
    assert.equal(await get(), "200 ok");
    await app.close();
  },

  async "probes: ready only while the whole app runs, and live until the drain is over"(kit) {
    const slow = gate();
    const late = Bean.define("late", { phase: Phase.last, stop() {} });
    const { app, clock, get } = await server(kit, ({ path }) => path === "/slow" ? slow.wait() : ok(), {
      spec: { probes: true, preStopDelay: ({ port }: { port: number }) => port + 5000 },
      beans: [late],
    });
    const statuses = async () =>
      (await Promise.all(["/livez", "/readyz?x", "/"].map((path) => get(path)))).map((text) =>
        parseInt(text)
      );
    assert.deepEqual(await statuses(), [200, 200, 200]);
    await app.stop(late);
    assert.deepEqual(await statuses(), [200, 503, 200]);
    await app.start();

    const answer = get("/slow");
    await slow.reached;
    const closing = app.close();
    await clock.advance(4999);
    assert.deepEqual(await statuses(), [200, 503, 200]);
    await clock.advance(1);
    assert.deepEqual(await statuses(), [200, 503, 503]);
    slow.open(ok());
    assert.deepEqual(await Promise.all([answer, closing]), ["200 ok", undefined]);
  },

  async "probes: a critical check fails readiness alone, and no error's text is shown"(kit) {
    let down = "cache";
    const checked = (name: string, critical: boolean) =>
      Bean.define(name, { critical, check: () => down === name ? fail() : true });
    const { app, get } = await server(kit, ok, {
      spec: { probes: true },
      beans: [checked("db", true), checked("cache", false)],
    });
    assert.equal(await get("/readyz"), "200 ok");
    down = "db";
    assert.deepEqual([await get("/readyz"), await get("/livez")], ["503 Service Unavailable", "200 ok"]);
    await app.close();
  },

  async "nothing is sent until the commit is over"(kit) {
    for (const reply of [{ status: 201, body: "data: 1" }, streaming(idle)]) {
      const commit = gate();
      const { app, port, ends } = await server(kit, () => reply, { commit: commit.wait });
      await using client = await connect(port);
      client.send(GET);
      await commit.reached;
      const reading = client.read("data: 1");
      const closing = app.close();
      assert.deepEqual([await isPending(reading), await isPending(closing)], [true, true]);
      commit.open();
      assert.match(await reading, /^HTTP\/1.1 20[01]/);
      await closing;
      assert.deepEqual(ends, ["success"]);
    }
  },

  async "a failed commit gives a bare 500 in place of the answer, and is told once"(kit) {
    const headers = { "set-cookie": "secret=1" };
    for (const reply of [{ status: 201, headers, body: "secret" }, streaming(hang, headers)]) {
      const { app, port, ended, errors } = await server(kit, () => reply, { commit: fail });
      await using client = await connect(port);
      client.send(GET);
      const text = await client.read("\r\n\r\nInternal Server Error");
      assert.match(text, /^HTTP\/1.1 500[^]*Internal Server Error$/);
      assert.doesNotMatch(text, /secret/);
      assert.equal(await ended, "failure");
      await app.close();
      assert.deepEqual(errors, ["commit Tx"]);
    }
  },

  async "a status of 400 or more commits nothing, unless succeeded says otherwise"(kit) {
    const outcomes = async (spec: object, commits = true) => {
      let count = 0;
      const reply = ({ path }: { path: string }) => ({ status: Number(path.slice(1)), body: "x" });
      const { app, get, ends } = await server(kit, reply, {
        spec,
        commit: commits ? () => count++ : undefined,
      });
      for (const status of [302, 402, 500]) assert.equal(await get(`/${status}`), `${status} x`);
      await app.close();
      return [count, ...ends];
    };
    assert.deepEqual(await outcomes({}), [1, "success", "failure", "failure"]);
    assert.deepEqual(await outcomes({ succeeded: (status: number) => status === 402 }), [
      1,
      "failure",
      "success",
      "failure",
    ]);
    assert.deepEqual(await outcomes({}, false), [0, "success", "success", "failure"]);
  },

  async "a bean that is built after the response began commits only if the stream ends well"(kit) {
    for (const ends of ["well", "badly"]) {
      const [began, built, released] = [gate(), gate(), gate()];
      let commits = 0;
      const late = Bean.define("late", {
        lifetime: "scoped",
        commit: () => commits++,
        release: released.open,
      });
      const { app, port } = await server(kit, (): Reply => {
        const scope = app.currentScope()!;
        return streaming(() => began.wait().then(() => scope.resolve(late)).then(built.wait));
      }, { beans: [late] });
      await using client = await connect(port);
      client.send(GET);
      await client.read("data: 1");
      began.open();
      await built.reached;
      if (ends === "well") built.open();
      else built.fail(new Error("no"));
      await released.wait();
      await app.close();
      assert.equal(commits, ends === "well" ? 1 : 0);
    }
  },

  async "a failed commit's 500 keeps the headers that let a browser read it"(kit) {
    const headers = { "access-control-allow-origin": "http://page", "x-secret": "1" };
    const { app, port } = await server(kit, () => ({ headers, body: "x" }), { commit: fail });
    await using client = await connect(port);
    client.send(GET);
    const text = await client.read("\r\n\r\nInternal Server Error");
    assert.match(text, /^HTTP\/1.1 500[^]*access-control-allow-origin: http:\/\/page/i);
    assert.doesNotMatch(text, /secret/);
    await app.close();
  },

  async "requests find children running all through a drain, and can start new ones"(kit) {
    for (const way of ["close", "stop"] as const) {
      const log: string[] = [];
      const slow = gate();
      const tenant = (
        name: string,
      ) => [Bean.define("tenant", { acquire: () => name, stop: () => log.push(`stop ${name}`) })];
      const { app, clock, get } = await server(kit, async ({ path }): Promise<Reply> => {
        if (path === "/slow") await slow.wait();
        const child = path === "/new" ? await app.child(tenant("new")) : old;
        return { body: await child.withScope(() => child.state) };
      }, { spec: { preStopDelay: 1000 }, beans: [Bean.define("db", { stop: () => log.push("stop db") })] });
      const old = await app.child(tenant("old"));
      const answer = get("/slow");
      await slow.reached;
      const ending = app[way]();
      await idle();
      assert.deepEqual([await get("/old"), await get("/new")], ["200 running", "200 running"]);
      await clock.advance(1000);
      slow.open();
      assert.equal(await answer, "200 running");
      await ending;
      assert.deepEqual(log, ["stop new", "stop old", "stop db"]);
      await app.close();
    }
  },

  async "it stays up while a bean that it only has a provider of is replaced, and the provider waits"(kit) {
    const built = gate();
    const db = Bean.define("db", { acquire: () => "old" });
    let deps!: { port: number; db(): Promise<string> };
    const { app, get, port } = await server(kit, async () => ({ body: await deps.db() }), {
      spec: {
        needs: { port: Port, db: Bean.provider(db) },
        preStopDelay: (given: typeof deps) => (deps = given, 0),
      },
      beans: [db],
    });
    assert.equal(await get(), "200 old");
    const replacing = app.replace(Bean.make(db, { acquire: built.wait }));
    await built.reached;
    const answer = get();
    assert.deepEqual([await isPending(answer), app.get(Http).addr.port], [true, port]);
    built.open("new");
    assert.deepEqual([await answer, await replacing], ["200 new", undefined]);
    await app.close();
  },

  async "scopeOf gives a request its own scope, in another's async context"(kit) {
    const first = gate();
    let inFirst: (<A>(run: () => A) => A) | undefined;
    const url = () => app.currentScope()!.resolve(Tx).then(({ request }) => request.url.slice(-1));
    const { app, get } = await server(kit, async ({ path }): Promise<Reply> => {
      if (path === "/a") return (inFirst = AsyncLocalStorage.snapshot(), first.wait());
      const { request } = await app.currentScope()!.resolve(Tx);
      const scope = inFirst!(() => kit.scopeOf(request));
      return {
        body: `${await inFirst!(url)} ${await inFirst!(() => scope.run(url))} ${scope.draining.aborted}`,
      };
    });
    const answer = get("/a");
    await first.reached;
    assert.equal(await get("/b"), "200 a b false");
    assert.throws(() => kit.scopeOf({}), /did not come through a Beanpole server/);
    first.open(ok());
    await answer;
    await app.close();
  },
};
