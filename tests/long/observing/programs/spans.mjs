// Makes spans in a boot, in requests and in a consumer's messages. On Node it prints them, and Deno exports them.

import { EventEmitter, once } from "node:events";
import http from "node:http";
import { setImmediate as turn } from "node:timers/promises";
import { trace } from "@opentelemetry/api";
import * as Effect from "effect/Effect";
import * as Tracer from "effect/Tracer";
import { App, Bean } from "@beanpole/core";
import { serveNode } from "@beanpole/core/node";
import "./hosts/print_spans.mjs";

const driver = trace.getTracer("driver");
const mark = (name) => driver.startSpan(name).end();
const within = (name, work) => driver.startActiveSpan(name, (span) => work().finally(() => span.end()));
const queue = new EventEmitter();
// A promise's callback keeps the async context in which it was added, as a socket's does.
const onMessage = (handle) => once(queue, "message").then(handle);
const handled = [];

const tx = Bean.define("tx", { lifetime: "scoped", init: () => mark("begin") });
const early = Bean.define("early", { lifetime: "scoped" });
const consumer = Bean.define("consumer", {
  acquire: () =>
    within("connect", () => turn().then(() => void handled.push(onMessage(() => mark("pushed"))))),
  async start(_self, _deps, { app, fork }) {
    mark("subscribe");
    await app.withScope((scope) => scope.resolve(early).then(() => mark("early message")));
    handled.push(
      within("long message", () => onMessage(() => mark("long query"))),
      onMessage(() => mark("bare message")),
      onMessage(() => app.withScope(() => mark("scoped message"))),
      onMessage(() => within("process", () => app.withScope(() => turn().then(() => mark("insert"))))),
    );
    fork(Effect.andThen(Effect.promise(() => onMessage()), Effect.withSpan(Effect.void, "forked message")));
  },
});

const remote = Tracer.externalSpan({ traceId: "ab".repeat(16), spanId: "cd".repeat(8) });
const effects = Bean.define("effects", {
  init: () =>
    Effect.all([
      Effect.withSpan(Effect.void, "detached", { root: true }),
      Effect.withSpan(Effect.withSpan(Effect.void, "inner"), "remote", { parent: remote, kind: "consumer" }),
      Effect.flatMap(
        Effect.currentSpan,
        (span) => Effect.withSpan(Effect.void, "linked", { links: [{ span, attributes: {} }] }),
      ),
    ]),
});

const web = serveNode("web", {
  listen: { host: "127.0.0.1", port: 0 },
  needs: { tx: Bean.provider(tx) },
  server: ({ tx }) => http.createServer((_, response) => tx().then(() => (mark("query"), response.end()))),
});

await App.run([tx, early, consumer, effects, web], {
  tracer: trace.getTracer("app"),
  async main(app) {
    await (await fetch(`http://127.0.0.1:${app.get(web).addr.port}`)).text();
    queue.emit("message");
    await Promise.all(handled);
    await turn();
  },
});
