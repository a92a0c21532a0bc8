// `@hono/node-server` chooses a default content-type by the form of the headers, which a drain's copy must keep.

import assert from "node:assert/strict";
import { once } from "node:events";
import process from "node:process";
import { App } from "@beanpole/core";
import { serveFetch } from "@beanpole/core/fetch";

const { serve } = await import(process.argv[2]);
const HEADERS = [undefined, { a: "b" }, [["a", "b"]], new Headers({ a: "b" }), {
  "content-type": "text/html",
}];

const web = serveFetch("web", {
  preStopDelay: "20 seconds",
  handler: ({ url }) => new Response("hello", { headers: HEADERS[url.at(-1)] }),
});
const app = await App.start([web]);
const server = serve({ fetch: app.get(web).fetch, hostname: "127.0.0.1", port: 0 });
await once(server, "listening");
const ask = async (index) => (await fetch(`http://127.0.0.1:${server.address().port}/${index}`)).headers;
const types = () => Promise.all(HEADERS.map(async (_, index) => (await ask(index)).get("content-type")));

const before = await types();
app.shutdown();
while ((await ask(0)).get("connection") !== "close");
assert.deepEqual(await types(), before);
process.exit(0);
