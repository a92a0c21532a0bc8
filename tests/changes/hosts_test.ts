// Most of these tests simulate a release of Deno or of another host in which a private detail has changed.

import { assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { once } from "node:events";
import { connect } from "node:http2";
import { App } from "@beanpole/core";
import { serve } from "@beanpole/core/http";
import { deno, project, WITHOUT_CONFIG } from "../support/process.ts";

const DENO = `Deno ${Deno.version.deno}`;

/** Runs `change`, then loads the library, and then runs `program`. */
function run(change: string, program: string, ...flags: string[]) {
  const source = `
    const field = (object, name) => object[Object.getOwnPropertySymbols(object).find((key) => key.description === name)];
    ${change}
    const { App, Bean } = await import("@beanpole/core");
    const { serveFetch } = await import("@beanpole/core/fetch");
    const { serve } = await import("@beanpole/core/http");
    const local = { hostname: "127.0.0.1", port: 0 };
    ${program}`;
  return deno(["run", "-A", ...WITHOUT_CONFIG, ...flags, `data:text/javascript;base64,${btoa(source)}`]).done;
}

const hiding = (name: string) =>
  `const { getOwnPropertySymbols } = Object;
  Object.getOwnPropertySymbols = (object) => getOwnPropertySymbols(object).filter((key) => key.description !== "${name}");`;

const editingResponses = (edit: string) =>
  `const Own = Response;
  class Changed extends Own { constructor(body) { super(body); const inner = field(this, "response"); ${edit} } }
  Own.error = () => new Changed();`;

const FIELD_CHANGES = {
  "a response's inner half": hiding("response"),
  "a request's inner half": hiding("request"),
  "a string body": hiding("lazy static body"),
  "a body's source": editingResponses("delete inner.body?.source;"),
  "the mark of a decoded body": editingResponses("delete inner.bodyDecoded;"),
};

for (const [name, change] of Object.entries(FIELD_CHANGES)) {
  Deno.test(`if Deno moved ${name}, neither serve nor serveFetch would start`, async () => {
    const { stdout } = await run(
      change,
      `const handler = () => new Response();
      for (const web of [serve("web", { ...local, handler }), serveFetch("web", { handler })]) {
        await App.start([web]).then((app) => app.close(), (error) => console.log(error.cause.message));
      }`,
    );
    assertMatch(
      stdout,
      new RegExp(`^(Cannot serve: ${DENO} keeps requests and responses in an unknown way.*\n){2}$`),
    );
  });
}

Deno.test("if Deno upgraded another way, a WebSocket would get a 500 and the server would go on", async () => {
  const { code, stdout } = await run(
    `const { upgradeWebSocket } = Deno;
    Deno.upgradeWebSocket = (request) => (delete field(request, "request")._wantsUpgrade, upgradeWebSocket(request));`,
    `const handler = (request) => request.url.endsWith("/ws") ? Deno.upgradeWebSocket(request).response : new Response("ok");
    const web = serve("web", { ...local, handler });
    await using app = await App.start([web], { onEvent: ({ type, cause }) => type === "error" && console.log(cause.message) });
    const address = "127.0.0.1:" + app.get(web).addr.port;
    const socket = new WebSocket("ws://" + address + "/ws");
    const { message } = await new Promise((resolve) => socket.onerror = socket.onopen = resolve);
    socket.close();
    console.log(/500/.test(message), await (await fetch("http://" + address)).text());`,
  );
  assertMatch(
    stdout,
    new RegExp(`^Cannot open a WebSocket: ${DENO} upgrades in an unknown way.*\ntrue ok\n$`),
  );
  assertEquals(code, 0);
});

/** Gives the name `served` to the prototype of the hidden half of Deno's requests. */
const SERVED = `let served;
  const first = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, (request) =>
    (served = Object.getPrototypeOf(field(request, "request")), new Response()));
  await (await fetch("http://127.0.0.1:" + first.addr.port)).text();
  await first.shutdown();`;

/** Sends a request to each path in turn, and prints how its work ended. The client of "/leave" hangs up. */
const visiting = (...paths: string[]) =>
  `let client, ended;
  const tx = Bean.define("tx", {
    lifetime: "scoped",
    acquire: () => 1,
    release: (_self, _deps, { exit }) => ended.resolve(exit._tag === "Success" ? "committed" : "rolled back"),
    commit() {},
  });
  const web = serve("web", { ...local, async handler(request, _, scope) {
    await scope.resolve(tx);
    if (request.url.endsWith("/leave")) {
      // Reading request.signal would begin the watch, which the library must have done already.
      const signal = field(request, "signalCache");
      client.close();
      if (signal) await new Promise((resolve) => signal.addEventListener("abort", resolve));
    }
    return new Response("ok");
  } });
  await using app = await App.start([tx, web]);
  for (const path of ${JSON.stringify(paths)}) {
    ended = Promise.withResolvers();
    client = await Deno.connect(app.get(web).addr);
    await client.write(new TextEncoder().encode("GET " + path + " HTTP/1.1\\r\\nhost: test\\r\\n\\r\\n"));
    console.log(await ended.promise);
    if (path !== "/leave") client.close();
  }`;

const FLAG = "--unstable-no-legacy-abort";

Deno.test("abandoned work follows Deno's flag from the first request on, with no warning", async () => {
  const program = visiting("/leave", "/leave", "/", "/leave");
  assertEquals(await run(SERVED, program), { code: 0, stdout: "committed\n".repeat(4), stderr: "" });
  assertEquals(await run(SERVED, program, FLAG), {
    code: 0,
    stdout: "rolled back\nrolled back\ncommitted\nrolled back\n",
    stderr: "",
  });
});

Deno.test("if Deno renamed onCancel, abandoned work would roll back, with one warning", async () => {
  const change = `${SERVED}
    const { onCancel } = served;
    delete served.onCancel;
    const key = Object.getOwnPropertySymbols(Request.prototype).find(({ description }) => description === "signal");
    const { get } = Object.getOwnPropertyDescriptor(Request.prototype, key);
    Object.defineProperty(Request.prototype, key, { get() {
      served.onCancel = onCancel;
      try { return get.call(this); } finally { delete served.onCancel; }
    } });`;
  const { stdout, stderr } = await run(change, visiting("/leave", "/", "/leave"), FLAG);
  assertEquals(stdout, "rolled back\ncommitted\nrolled back\n");
  assertMatch(stderr, new RegExp(`^Beanpole: ${DENO} closes a request in an unknown way.*\n$`));
});

Deno.test("if onCancel no longer showed the flag, an answered request would still show it", async () => {
  const change = `${SERVED}
    const { close } = served;
    served.close = function (wasSent) { close.call(this, wasSent); this.onCancel = (callback) => callback(); };`;
  assertEquals((await run(change, visiting("/", "/leave"), FLAG)).stdout, "committed\nrolled back\n");
});

/** Hides Deno while the library finds out which runtime it is on. */
const NOT_DENO = `const runtime = Deno;
  void process.versions;
  delete globalThis.Deno;
  await import("${project("lib/kernel/runtime.ts")}");
  globalThis.Deno = runtime;`;

const OTHER_HOSTS = {
  "Bun 9.9.9 shows a body": `Object.defineProperty(process.versions, "bun", { value: "9.9.9" });
    Object.defineProperty(process.versions, "deno", { value: undefined });
    globalThis.Bun = { inspect: () => "{\\n  bodyUsed: false\\n}", file: () => new Blob([]) };`,
  "workerd shows a body": `globalThis.WebSocketPair = class {};`,
  "this version of @hono/node-server keeps a response": `const cache = Symbol("cache");
    globalThis.Response = class extends Response {
      constructor(body, init) { super(body, init); this[cache] = [this.status, { body }, init?.headers]; }
    };`,
};

for (const [notice, change] of Object.entries(OTHER_HOSTS)) {
  Deno.test(`if ${notice} another way, a stream would keep its scope, with one warning`, async () => {
    const { stdout, stderr } = await run(
      `${change} ${NOT_DENO}`,
      `const tx = Bean.define("tx", { lifetime: "scoped", acquire: () => 1, release: () => console.log("released") });
      let body;
      const web = serveFetch("web", { async handler(_request, _deps, scope) {
        await scope.resolve(tx);
        return new Response(new ReadableStream({ start: (controller) => void (body = controller) }));
      } });
      for (const _ of [1, 2]) {
        await using app = await App.start([tx, web]);
        const response = await app.get(web).fetch(new Request("http://localhost/"));
        console.log("streaming");
        body.close();
        await response.text();
      }`,
    );
    assertEquals(stdout, "streaming\nreleased\n".repeat(2), stderr);
    assertStringIncludes(stderr, `Beanpole: ${notice} in an unknown way`);
    assertEquals(stderr.trim().split("\n").length, 1);
  });
}

Deno.test("a stop waits for a large string that an HTTP/2 client has not read yet", async () => {
  const text = "a".repeat(1 << 22);
  const web = serve("web", { hostname: "127.0.0.1", port: 0, handler: () => new Response(text) });
  await using app = await App.start([web]);
  const session = connect(`http://127.0.0.1:${app.get(web).addr!.port}`);
  const closed = once(session, "close");
  try {
    const stream = session.request({ ":path": "/" });
    await once(stream, "response");
    const stopped = app.stop();
    let length = 0;
    for await (const chunk of stream) length += chunk.length;
    assertEquals(length, text.length);
    await stopped;
  } finally {
    session.destroy();
    await closed;
  }
});
