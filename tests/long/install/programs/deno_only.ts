// What a user of the two entry points that are for Deno writes.

import * as Context from "effect/Context";
import { serve, type Server } from "@beanpole/core/http";
import { testLifecycle } from "@beanpole/core/testing";

class Http extends Context.Service<Http, Server>()("Http") {}

testLifecycle("server", [
  serve(Http, { hostname: "127.0.0.1", port: 0, handler: () => new Response("hello") }),
], {
  async exercise(app) {
    const text = await (await fetch(`http://127.0.0.1:${app.get(Http).addr?.port}`)).text();
    if (text !== "hello") throw new Error(text);
  },
});
