// A boot in which a driver makes a span of its own. On Deno the runtime exports it, and on Node the SDK is asked.

import { setImmediate as turn } from "node:timers/promises";
import { trace } from "@opentelemetry/api";
import * as Effect from "effect/Effect";
import { App, Bean } from "@beanpole/core";
import "./print_spans.mjs";

const query = (name) => turn().then(() => trace.getTracer("driver").startSpan(name).end());
const db = Bean.define("db", { acquire: () => ({ end() {} }), init: () => query("migrate") });
const api = Bean.define("api", {
  needs: { db },
  init: () => Effect.withSpan(Effect.void, "warm"),
  release: () => query("flush"),
});
await App.run([db, api], { tracer: trace.getTracer("app"), main() {} });
