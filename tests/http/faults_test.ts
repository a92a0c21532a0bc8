// Starts that come late, and answers that take an unusual way.

import http from "node:http";
import { assertEquals, assertMatch, assertRejects } from "@std/assert";
import { App, Bean, StartError } from "@beanpole/core";
import { serveFetch } from "@beanpole/core/fetch";
import { serve } from "@beanpole/core/http";
import { scopeOf, serveNode } from "@beanpole/core/node";
import type { Loose } from "../support/beans.ts";
import { idle, ManualClock } from "../support/clock.ts";
import { deno, fixture } from "../support/process.ts";
import { connect, gate, GET, occupy } from "./contract/harness.ts";

const host = "127.0.0.1";
const ok = () => new Response("ok");
const node = () => http.createServer((_, response) => response.end("ok"));
const startTimeout = 50;

/** Each server waits for `slow` at one point of its first start. */
const LATE: Record<string, (port: number, slow: () => Promise<unknown>) => Loose> = {
  "serve's listen": (port, slow) =>
    serve("web", { startTimeout, handler: ok, listen: () => slow().then(() => ({ hostname: host, port })) }),
  "serveNode's server": (port, slow) =>
    serveNode("web", { startTimeout, server: () => slow().then(node), listen: { host, port } }),
  "serveNode's binding of the port": (port, slow) =>
    serveNode("web", {
      startTimeout,
      listen: { host, port },
      server() {
        const server = node();
        const listen = server.listen.bind(server);
        return Object.assign(server, { listen: (at: object) => (slow().then(() => listen(at)), server) });
      },
    }),
  "serveFetch's preStopDelay": (_, slow) =>
    serveFetch("web", { startTimeout, handler: ok, preStopDelay: (() => slow().then(() => 0)) as Loose }),
};

for (const [name, define] of Object.entries(LATE)) {
  Deno.test(`a start that outlasts its startTimeout in ${name} leaves nothing running`, async () => {
    const taken = await occupy();
    await taken[Symbol.asyncDispose]();
    const [clock, slow, errors] = [new ManualClock(), gate(), [] as unknown[]];
    let isSlow = false;
    const web = define(taken.port, () => isSlow ? slow.wait() : Promise.resolve());
    await using app: App<Loose> = await App.start([web], {
      context: clock.context,
      onEvent: (event) => event.type === "error" && errors.push(event.cause),
    });
    await app.stop();
    isSlow = true;
    const failing = assertRejects(() => app.start(), StartError);
    await slow.reached;
    await clock.advance(startTimeout);
    await failing;
    const reported = errors.length;
    slow.open();
    await idle();
    const server = app.get(web) as Loose;
    assertEquals([server.addr, errors.length], [undefined, reported]);
    if (server.fetch) assertEquals((await server.fetch(new Request("http://test/"))).status, 503);
    await (await occupy(taken.port))[Symbol.asyncDispose]();
  });
}

Deno.test("a late start does not take the place of the run that began after it", async () => {
  const [clock, slow] = [new ManualClock(), gate()];
  let starts = 0;
  const web = serveNode("web", {
    startTimeout,
    listen: { host, port: 0 },
    server: () => ++starts === 2 ? slow.wait().then(node) : node(),
  });
  await using app = await App.start([web], { context: clock.context });
  await app.stop();
  const failing = assertRejects(() => app.start(), StartError);
  await slow.reached;
  await clock.advance(startTimeout);
  await failing;
  await app.start();
  const { port } = app.get(web).addr!;
  slow.open();
  await idle();
  assertEquals(app.get(web).addr?.port, port);
});

for (const body of ["saved", undefined]) {
  Deno.test(`an answer of ${body} through the prototype's end commits first`, async () => {
    let commits = 0;
    const tx = Bean.define("tx", { lifetime: "scoped", commit: () => void commits++ });
    const { end } = http.ServerResponse.prototype;
    const web = serveNode("web", {
      listen: { host, port: 0 },
      server: () =>
        http.createServer((request, response) =>
          scopeOf(request).resolve(tx).then(() => Reflect.apply(end, response, [body]))
        ),
    });
    await using app = await App.start([tx, web]);
    await using client = await connect(app.get(web).addr!.port);
    for (const count of [1, 2]) {
      client.send(GET);
      assertMatch(await client.read(`\r\n\r\n${body ?? ""}`), /^HTTP\/1.1 200/);
      assertEquals(commits, count);
    }
  });
}

Deno.test("a drain does not write into a Response that the handler keeps", async () => {
  const [kept, arrived] = [new Response(null, { status: 204 }), gate()];
  const web = serveFetch("web", { handler: () => arrived.wait().then(() => kept) });
  await using app = await App.start([web]);
  const answer = app.get(web).fetch(new Request("http://test/"));
  await arrived.reached;
  const stopping = app.stop();
  await idle();
  arrived.open();
  assertEquals([(await answer).headers.get("connection"), kept.headers.get("connection")], ["close", null]);
  await stopping;
});

Deno.test("during a drain, a host that cancels the streamed body of onError cancels its source", async () => {
  const arrived = gate();
  let wasCancelled = false;
  const body = new ReadableStream({ cancel: () => void (wasCancelled = true) });
  const web = serveFetch("web", {
    handler: () => arrived.wait(),
    onError: () => new Response(body, { status: 500 }),
  });
  await using app = await App.start([web], { onEvent() {} });
  const answer = app.get(web).fetch(new Request("http://test/"));
  await arrived.reached;
  const stopping = app.stop();
  await idle();
  arrived.fail(new Error("no"));
  const response = await answer;
  response.body!.cancel();
  await idle();
  assertEquals([response.headers.get("connection"), wasCancelled], ["close", true]);
  await stopping;
});

Deno.test("with OTEL_DENO, serveNode exports one span for each request, though its handler throws", async () => {
  const spans: Loose[] = [];
  await using collector = Deno.serve({ hostname: host, port: 0, onListen() {} }, async (request) => {
    const { resourceSpans = [] } = await request.json();
    spans.push(
      ...resourceSpans.flatMap((each: Loose) => each.scopeSpans).flatMap((each: Loose) => each.spans),
    );
    return Response.json({});
  });
  await using child = deno(["run", "-A", fixture("failing_requests.ts")], {
    OTEL_DENO: "true",
    OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://${host}:${collector.addr.port}`,
  });
  const { code, stderr } = await child.done;
  assertEquals(code, 0, stderr);
  const told = spans.filter(({ kind }) => kind === 2).map(({ attributes }) =>
    ["url.path", "http.response.status_code"].map((name) =>
      Object.values(attributes.find(({ key }: Loose) => key === name).value)[0]
    ).join(" ")
  );
  assertEquals(told.sort(), ["/commit 500", "/fine 200", "/midway 200", "/throws 500"]);
});
