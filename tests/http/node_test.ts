// What only `serveNode` has. The drawn cases of tests/long/serve_node/check.ts cover each way of answering.

import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import net from "node:net";
import { assert, assertEquals, assertMatch, assertRejects, assertStrictEquals } from "@std/assert";
import { App, Bean } from "@beanpole/core";
import { scopeOf, serveNode, type ServeNodeSpec } from "@beanpole/core/node";
import { connect, gate, GET } from "./contract/harness.ts";

type Spec = Omit<ServeNodeSpec<Record<never, never>>, "listen">;

/** A second bean that has work to commit, and whose commit always fails. */
const late = Bean.define("late", { lifetime: "scoped", commit: () => fail(new Error("late")) });

/** `write(request)` puts a transaction in a request's scope, and `log` says what became of each. */
async function start(
  specFor: (write: (request: http.IncomingMessage) => Promise<unknown>) => Spec,
  commit: () => unknown = () => {},
) {
  const log: string[] = [];
  const errors: unknown[] = [];
  const tx = Bean.define("tx", {
    lifetime: "scoped",
    commit: () => Promise.resolve().then(commit).then(() => log.push("commit")),
    release: (_self, _deps, { exit }) => void log.push(exit._tag),
  });
  const spec = specFor((request) => scopeOf(request).resolve(tx));
  const web = serveNode("web", { ...spec, listen: { host: "127.0.0.1", port: 0 } });
  const app = await App.start([tx, late, web], {
    onEvent: (event) => event.type === "error" && errors.push(event.cause),
  });
  return { app, log, errors, port: app.get(web).addr!.port, [Symbol.asyncDispose]: () => app.close() };
}

async function answerTo(port: number, request: string, end?: string) {
  await using client = await connect(port);
  client.send(request);
  return await client.read(end);
}

async function statusOverHttp2(port: number, headers: http2.OutgoingHttpHeaders) {
  const session = http2.connect(`http://127.0.0.1:${port}`);
  const [head] = await once(session.request(headers).end().resume(), "response");
  await new Promise<void>((resolve) => session.close(resolve));
  return head[":status"];
}

const fail = (cause: unknown): never => {
  throw cause;
};

Deno.test("pipelined answers that are written and then ended each commit before the next begins", async () => {
  await using running = await start((write) => ({
    server: () =>
      http.createServer(async (request, response) => {
        await write(request);
        response.writeHead(201, { "content-length": request.url!.length }).write(request.url);
        response.end();
      }),
  }));
  const text = await answerTo(running.port, GET + GET.replace("/", "/last"), "/last");
  await running.app.close();
  assertEquals(text.match(/HTTP\/1.1 \d+/g), ["HTTP/1.1 201", "HTTP/1.1 201"]);
  assertEquals(running.log.toSorted(), ["Success", "Success", "commit", "commit"]);
});

Deno.test("onError is given what the handler or the commit threw, and its Response is sent", async () => {
  const thrown = { code: "taken" };
  for (const path of ["/handler", "/commit"]) {
    const heard: unknown[] = [];
    await using running = await start((write) => ({
      server: () =>
        http.createServer(async (request, response) => {
          await write(request);
          response.setHeader("x-secret", "1");
          response.end(request.url === "/handler" ? fail(thrown) : "secret");
        }),
      onError(cause, request) {
        heard.push(cause, request.url);
        const headers = [["set-cookie", "a=1"], ["set-cookie", "b=2"]];
        return Promise.resolve(new Response("taken", { status: 409, headers }));
      },
    }), () => fail(thrown));
    const text = await answerTo(running.port, GET.replace("/", path));
    await running.app.close();
    assertStrictEquals(heard[0], thrown);
    assertMatch(
      text,
      /^HTTP\/1.1 409 Conflict[^]*a=1\r\nset-cookie: b=2[^]*\ntaken$/,
    );
    assertEquals([heard.slice(1), running.log, text.includes("secret")], [[path], ["Failure"], false]);
  }
});

Deno.test("an onError that throws, gives nothing or gives no Response leaves the bare 500", async () => {
  for (const [onError, reports] of [[() => fail("no"), 2], [() => {}, 1], [() => "text", 2]] as const) {
    await using running = await start(() => ({
      server: () => http.createServer(() => fail("secret")),
      onError: onError as () => undefined,
    }));
    assertMatch(await answerTo(running.port, GET), /^HTTP\/1.1 500[^]*\nInternal Server Error$/);
    assertEquals(running.errors.length, reports);
  }
});

Deno.test("an async succeeded reads the status that is sent, whatever the handler sets afterwards", async () => {
  const changed = gate();
  await using running = await start((write) => ({
    server: () =>
      http.createServer(async (request, response) => {
        await write(request);
        response.end("done").statusCode = 400;
        changed.open();
      }),
    succeeded: (response) => changed.wait().then(() => response.statusCode === 200),
  }));
  assertMatch(await answerTo(running.port, GET, "done"), /^HTTP\/1.1 200/);
  assertEquals(running.log[0], "commit");
});

Deno.test("bytes on the socket that have no status are refused if there is work to commit", async () => {
  await using running = await start((write) => ({
    server: () => http.createServer((request) => write(request).then(() => request.socket.end("fine"))),
  }));
  assertMatch(await answerTo(running.port, GET), /^HTTP\/1.1 500[^]*Error$/);
  await running.app.close();
  assertMatch(String(running.errors[0]), /Cannot commit: .* is not a status line/);
  assertEquals(running.log, ["Failure"]);
});

Deno.test("an HTTP/2 server that only listens to streams is refused", async () => {
  const answer = (stream: http2.ServerHttp2Stream) => stream.respond({}, { endStream: true });
  const error = await assertRejects(() =>
    start(() => ({ server: () => http2.createServer().on("stream", answer) }))
  );
  assert(String(error).includes('has no "request" listener'), String(error));

  const server = http2.createServer();
  await using running = await start(() => ({ server: () => server }));
  server.on("stream", answer);
  assertEquals(await statusOverHttp2(running.port, { ":path": "/" }), 500);
  assertMatch(String(running.errors[0]), /has no "request" listener/);
});

Deno.test("an HTTP/2 CONNECT that no listener hears gets a 405", async () => {
  await using running = await start(() => ({ server: () => http2.createServer(() => {}) }));
  assertEquals(await statusOverHttp2(running.port, { ":method": "CONNECT", ":authority": "test:80" }), 405);
});

Deno.test("a refused handshake is rolled back, though its client keeps the connection open", async () => {
  await using running = await start((write) => ({
    server: () =>
      http.createServer().on(
        "upgrade",
        (request, socket) => write(request).then(() => socket.end("HTTP/1.1 401 No\r\n\r\n")),
      ),
  }));
  const client = net.connect({ host: "127.0.0.1", port: running.port, allowHalfOpen: true });
  client.resume().write(GET.replace("host", "connection: upgrade\r\nupgrade: test\r\nhost"));
  await once(client, "end");
  await running.app.close();
  await once(client.destroy(), "close");
  assertEquals(running.log, ["Failure"]);
});

Deno.test("a bean that a body builds while its head is held commits at the end of that body", async () => {
  const [built, verdict, rest] = [gate(), gate(), gate()];
  await using running = await start((write) => ({
    succeeded: () => verdict.wait().then(() => true),
    server: () =>
      http.createServer(async (request, response) => {
        response.write("begun");
        await write(request).then(built.open);
        await rest.wait();
        response.end("done");
      }),
  }));
  await using client = await connect(running.port);
  client.send(GET);
  await built.wait();
  verdict.open();
  await client.read("begun");
  assertEquals(running.log, []);
  rest.open();
  await client.read("done");
  assertEquals(running.log[0], "commit");
});

Deno.test("an upgrade's listener that throws after its handshake commits nothing", async () => {
  const running = await start((write) => ({
    server: () =>
      http.createServer().on("upgrade", async (request, socket) => {
        socket.write("HTTP/1.1 101 Switching Protocols\r\n\r\n");
        await write(request);
        throw new Error("half done");
      }),
  }));
  await answerTo(running.port, "GET / HTTP/1.1\r\nhost: x\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n");
  await running.app.close();
  assertEquals(running.log, ["Failure"]);
});

Deno.test("a client that leaves while succeeded is pending commits nothing", async () => {
  const [asked, left] = [gate(), gate()];
  const running = await start((write) => ({
    succeeded: () => (asked.open(), left.wait().then(() => true)),
    server: () =>
      http.createServer(async (request, response) => {
        request.socket.once("end", () => setImmediate(left.open));
        await write(request);
        response.end("stored");
      }),
  }));
  const client = net.connect(running.port, "127.0.0.1").resume();
  client.write(GET);
  await asked.wait();
  await once(client.end(), "close");
  await running.app.close();
  assertEquals(running.log, ["Failure"]);
});

Deno.test("a drain answers every pipelined request that is in flight", async () => {
  const [arrived, draining] = [gate(), gate()];
  const running = await start((write) => ({
    server: () =>
      http.createServer(async (request, response) => {
        await write(request);
        scopeOf(request).draining.addEventListener("abort", () => draining.open());
        if (request.url === "/last") arrived.open();
        await draining.wait();
        response.end(request.url);
      }),
  }));
  const answers = answerTo(running.port, GET + GET + GET.replace("/", "/last"));
  await arrived.wait();
  await running.app.close();
  assertEquals([
    (await answers).match(/ 200 /g)?.length,
    running.log.filter((each) => each === "commit").length,
  ], [3, 3]);
});

Deno.test("a request with work to commit is not passed on to the server of another app", async () => {
  const inner = http.createServer((_, response) => response.end("stored"));
  await using _other = await start(() => ({ server: () => inner }));
  await using running = await start((write) => ({
    server: () =>
      http.createServer((request, response) =>
        write(request).then(() => inner.emit("request", request, response))
      ),
  }));
  assertMatch(await answerTo(running.port, GET), /^HTTP\/1.1 500/);
  assertMatch(String(running.errors[0]), /server of another app/);
});

Deno.test("a request that is passed on to the server of another app is streamed before its end", async () => {
  const heard = gate();
  const inner = http.createServer((_, response) => {
    response.write("first");
    heard.wait().then(() => response.end());
  });
  await using _other = await start(() => ({ server: () => inner }));
  await using running = await start(() => ({
    server: () => http.createServer((request, response) => inner.emit("request", request, response)),
  }));
  assertMatch(await answerTo(running.port, GET, "first").finally(heard.open), /^HTTP\/1.1 200/);
});

Deno.test("HTTP/2 sends the headers as they were when respond was called, though the answer was held", async () => {
  await using running = await start((write) => ({
    server: () =>
      http2.createServer(async (request, { stream }) => {
        await write(request as never);
        const headers = { ":status": 201 };
        stream.respond(headers, { endStream: true });
        headers[":status"] = 403;
      }),
  }));
  assertEquals([await statusOverHttp2(running.port, { ":path": "/" }), running.log[0]], [201, "commit"]);
});

Deno.test("an answer that ends while its head is held is refused if a bean of its body fails to commit", async () => {
  const ended = gate();
  await using running = await start((write) => ({
    succeeded: () => ended.wait().then(() => true),
    server: () =>
      http2.createServer(async (request, { stream }) => {
        stream.respond();
        await write(request as never);
        stream.end("stored");
        ended.open();
      }),
  }), () => fail(new Error("no")));
  assertEquals(await statusOverHttp2(running.port, { ":path": "/" }), 500);
});

Deno.test("a bean that is built while a handshake is held commits when its socket closes, and not with the handshake", async () => {
  const [log, built]: [string[], ReturnType<typeof gate>] = [[], gate()];
  const bean = (name: string, wait?: () => unknown) =>
    Bean.define(name, { lifetime: "scoped", commit: async () => (await wait?.(), log.push(name)) });
  const [early, late] = [bean("early", built.wait), bean("late")];
  const web = serveNode("web", {
    listen: { host: "127.0.0.1", port: 0 },
    server: () =>
      http.createServer().on("upgrade", async (request, socket) => {
        await scopeOf(request).resolve(early);
        socket.write("HTTP/1.1 101 Switching Protocols\r\n\r\n");
        await built.reached;
        await scopeOf(request).resolve(late).then(built.open);
        socket.once("data", () => (log.push("message"), socket.end()));
      }),
  });
  const app = await App.start([early, late, web]);
  {
    await using client = await connect(app.get(web).addr!.port);
    client.send("GET / HTTP/1.1\r\nhost: x\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n");
    await client.read("101");
    client.send("hello");
    await client.read();
  }
  await app.close();
  assertEquals(log, ["early", "message", "late"]);
});

Deno.test("a body that is destroyed and then ended commits nothing", async () => {
  const running = await start((write) => ({
    server: () =>
      http.createServer(async (request, response) => {
        response.write("begun");
        await write(request);
        request.socket.destroy();
        response.end();
      }),
  }));
  await answerTo(running.port, GET);
  await running.app.close();
  assertEquals(running.log, ["Failure"]);
});

Deno.test("a body that ends short of its content-length commits nothing", async () => {
  const running = await start((write) => ({
    server: () =>
      http.createServer(async (request, response) => {
        response.writeHead(200, { "content-length": 9, connection: "close" }).write("a");
        await write(request);
        response.end();
      }),
  }));
  await answerTo(running.port, GET);
  await running.app.close();
  assertEquals(running.log, ["Failure"]);
});

for (const [status, send] of [[200, "end"], [204, "end"], [204, "flushHeaders"]] as const) {
  Deno.test(`a pipelined ${status} whose work comes between writeHead and ${send} waits for its commit`, async () => {
    const written = gate();
    await using running = await start((write) => ({
      server: () =>
        http.createServer(async (request, response) => {
          if (request.url === "/") return void written.wait().then(() => response.end("first"));
          response.writeHead(status);
          await write(request);
          response[send]();
          written.open();
        }),
    }), () => fail(new Error("no")));
    assertMatch(await answerTo(running.port, GET + GET.replace("/", "/last")), /firstHTTP\/1.1 500/);
  });
}

Deno.test("a throw after a head of no length that has not been sent is a 500, and commits nothing", async () => {
  const running = await start((write) => ({
    server: () =>
      http.createServer(async (request, response) => {
        response.writeHead(303, { "content-length": 0 });
        await write(request);
        throw new Error("no");
      }),
  }));
  assertMatch(await answerTo(running.port, GET), /^HTTP\/1.1 500/);
  await running.app.close();
  assertEquals(running.log, ["Failure"]);
});

Deno.test("committed work gets its head, though the body builds a bean and breaks during the commit", async () => {
  const broken = gate();
  const running = await start((write) => ({
    server: () =>
      http.createServer(async (request, response) => {
        await write(request);
        response.write("begun");
        await broken.reached;
        await scopeOf(request).resolve(late);
        response.destroy();
        broken.open();
      }),
  }), broken.wait);
  assertMatch(await answerTo(running.port, GET), /^HTTP\/1.1 200/);
  await running.app.close();
  assertEquals(running.log.toSorted(), ["Success", "commit"]);
});

Deno.test("HTTP/2 lets a whole answer stand if its handler then throws", async () => {
  await using running = await start((write) => ({
    server: () =>
      http2.createServer(async (request, response) => {
        await write(request as never);
        response.writeHead(201, { "content-length": 2 }).write("ok");
        throw new Error("late");
      }),
  }));
  const session = http2.connect(`http://127.0.0.1:${running.port}`);
  const stream = session.request().end().resume();
  await once(stream, "close");
  await new Promise<void>((resolve) => session.close(resolve));
  assertEquals([stream.rstCode, running.log[0]], [0, "commit"]);
});

Deno.test("on HTTP/2, work that began after a 204 commits only when its handler calls end", async () => {
  const answered = gate();
  const running = await start((write) => ({
    server: () =>
      http2.createServer(async (request, response) => {
        const closed = once(response.stream, "close");
        response.writeHead(204);
        await write(request as never);
        await Promise.all([closed, answered.wait()]);
        running.log.push("last write");
        response.end();
      }),
  }));
  assertEquals(await statusOverHttp2(running.port, { ":path": "/" }), 204);
  answered.open();
  await running.app.close();
  assertEquals(running.log, ["last write", "commit", "Success"]);
});

Deno.test("on HTTP/2, a HEAD request whose handler throws gets a 500, and commits nothing", async () => {
  const running = await start((write) => ({
    server: () => http2.createServer((request) => write(request as never).then(() => fail(new Error("no")))),
  }));
  assertEquals(await statusOverHttp2(running.port, { ":path": "/", ":method": "HEAD" }), 500);
  await running.app.close();
  assertEquals(running.log, ["Failure"]);
});

Deno.test("work that begins after the last byte of a pipelined answer does not commit with that answer", async () => {
  const [written, answered] = [gate(), gate()];
  const running = await start((write) => ({
    server: () =>
      http.createServer(async (request, response) => {
        if (request.url === "/") return void written.wait().then(() => response.end("first"));
        response.writeHead(200, { "content-length": 4 }).write("last");
        await write(request).then(written.open);
        await answered.wait();
        throw new Error("half done");
      }),
  }));
  {
    await using client = await connect(running.port);
    client.send(GET + GET.replace("/", "/last"));
    await client.read("last");
    answered.open();
  }
  await running.app.close();
  assertEquals(running.log, ["Failure"]);
});
