import { createHash } from "node:crypto";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { Bean } from "@beanpole/core";
import * as fetching from "@beanpole/core/fetch";
import { CurrentRequest, scopeOf, serve } from "@beanpole/core/http";
import { scopeOf as nodeScopeOf } from "@beanpole/core/node";
import type { Loose } from "../support/beans.ts";
import { bytes } from "../support/http.ts";
import { CASES } from "./contract/cases.ts";
import { Http, type Kit, Port, type Routes } from "./contract/harness.ts";
import { nodeKit, stream } from "./contract/node_kit.ts";

const handlerFor = (routes: Routes) => async (request: Request) => {
  await routes.arrived();
  if (request.headers.has("upgrade")) {
    const { socket, response } = Deno.upgradeWebSocket(request);
    socket.onmessage = ({ data }) => socket.send(data);
    return response;
  }
  const { body, ...init } = await routes.answer({
    path: new URL(request.url).pathname,
    text: await request.text(),
  });
  if (typeof body !== "function") return new Response(body as BodyInit, init);
  const start = (to: ReadableStreamDefaultController) =>
    void body((text) => to.enqueue(bytes(text))).then(() => to.close(), (error) => to.error(error));
  return new Response(new ReadableStream({ start }), init);
};

const denoKit: Kit = {
  input: CurrentRequest,
  scopeOf,
  bean: (routes, { port, succeeded, ...spec }) =>
    serve(Http as Loose, {
      ...spec,
      listen: (deps) => ({ hostname: "127.0.0.1", port: port(deps) }),
      succeeded: succeeded && (({ status }) => succeeded(status)),
      handler: handlerFor(routes),
    }),
};

/** The host is a bean that opens the port before the server starts, and leaves it once that has stopped. */
const fetchKit: Kit = {
  input: fetching.CurrentRequest,
  scopeOf: fetching.scopeOf,
  bean(routes, { port, succeeded, ...spec }) {
    const web = fetching.serveFetch("Fetch", {
      ...spec,
      succeeded: succeeded && (({ status }) => succeeded(status)),
      handler: handlerFor(routes),
    });
    const host = Bean.make(Http as Loose, {
      needs: { port: Port },
      acquire: (): Loose => ({}),
      start(self: Loose, deps, { app, defer }) {
        const controller = new AbortController();
        const options = { hostname: "127.0.0.1", port: port(deps), signal: controller.signal, onListen() {} };
        const server = Deno.serve(options, app.get(web).fetch);
        self.addr = server.addr;
        defer(() => {
          delete self.addr;
          if (app.report().beans.some(({ state }) => state === "failed")) controller.abort();
          else server.shutdown();
          return server.finished;
        });
      },
    });
    return [web, host];
  },
};

const plainKit = nodeKit((routes) =>
  createServer(async (request, response) => {
    await routes.arrived();
    const { status = 200, headers = {}, body } = await routes.answer({
      path: request.url!,
      text: await text(request),
    });
    if (typeof body === "function") stream(response.writeHead(status, headers), body);
    else Object.assign(response, { statusCode: status }).setHeaders(new Headers(headers)).end(body);
  }).on("upgrade", async (request, socket) => {
    await routes.arrived();
    const key = `${request.headers["sec-websocket-key"]}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`;
    const accept = createHash("sha1").update(key).digest("base64");
    socket.write(
      `HTTP/1.1 101 Switching Protocols\r\nupgrade: websocket\r\nsec-websocket-accept: ${accept}\r\n\r\n`,
    );
    nodeScopeOf(request).draining.addEventListener("abort", () =>
      socket.write(Uint8Array.of(0x88, 2, 3, 0xe9)));
    // Enough of the protocol for short frames whose mask is zero.
    socket.on("data", (frame) =>
      frame[0] === 0x88
        ? socket.end()
        : socket.write(Uint8Array.of(frame[0], frame[1] & 127, ...frame.subarray(6))));
  })
);

for (const [kind, kit] of Object.entries({ serve: denoKit, serveFetch: fetchKit, serveNode: plainKit })) {
  for (const [name, run] of Object.entries(CASES)) Deno.test(`${kind}: ${name}`, () => run(kit));
}
