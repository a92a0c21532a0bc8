// The same handler on `serve` or on a bare Deno.serve. It prints its port.

import * as Context from "effect/Context";
import { App } from "@beanpole/core";
import { serve, type Server } from "@beanpole/core/http";

const options = { hostname: "127.0.0.1", port: 0, handler: () => new Response("hello") };

if (Deno.args[0] === "bare") {
  Deno.serve({ ...options, onListen: ({ port }) => console.log(`port ${port}`) });
} else {
  const Http = Context.Service<Server>("Http");
  const app = await App.start([serve(Http, options)]);
  console.log(`port ${app.get(Http).addr!.port}`);
}
