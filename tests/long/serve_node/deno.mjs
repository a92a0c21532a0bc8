// The same for `serve` beside `Deno.serve`, with Hono and with each kind of Response.
//   deno.mjs [rounds] [seed]

import { setImmediate as turn } from "node:timers/promises";
import zlib from "node:zlib";
import { serve } from "@beanpole/core/http";
import { ask } from "./client.mjs";
import { BIG, dice, SECRET } from "./draw.mjs";
import { attempt, compare, failures } from "./judge.mjs";
import { honoCase } from "./stacks.mjs";

const [rounds = 8, seed = 1] = Deno.args.map(Number);
const roll = dice(seed);
const listen = { hostname: "127.0.0.1", port: 0, onListen() {} };

const upstream = Deno.serve(
  listen,
  ({ url }) =>
    url.endsWith("gzip")
      ? new Response(zlib.gzipSync(BIG), { headers: { "content-encoding": "gzip" } })
      : new Response(BIG),
);
const fetched = (path) => fetch(`http://127.0.0.1:${upstream.addr.port}/${path}`);

const RESPONSES = {
  text: (init) => new Response(SECRET, init),
  empty: (init) => new Response(null, init),
  json: (init) => Response.json({ BIG }, init),
  blob: (init) => new Response(new Blob([BIG], { type: "text/html" }), init),
  stream: (init) => new Response(new Blob([SECRET, BIG]).stream(), init),
  "stream of a known length": (init) =>
    new Response(new Blob([BIG]).stream(), {
      ...init,
      headers: { ...init.headers, "content-length": BIG.length },
    }),
  file: async (init) => new Response((await Deno.open(new URL(import.meta.url))).readable, init),
  redirect: () => Response.redirect("http://there/"),
  fetched: () => fetched("plain"),
  "fetched and gzipped": () => fetched("gzip"),
};

function responseCase(kind) {
  const init = {
    status: roll.one([200, 201, 404]),
    headers: roll.one([{}, { "set-cookie": "a=1", "access-control-allow-origin": "*" }]),
  };
  return {
    title: [kind, init],
    method: roll.one(["GET", "GET", "HEAD"]),
    router: (begin) => ({ fetch: () => begin().then(() => RESPONSES[kind](init)) }),
  };
}

for (let round = 0; round < rounds; round++) {
  for (const drawn of [honoCase(roll), honoCase(roll), ...Object.keys(RESPONSES).map(responseCase)]) {
    const h2 = roll.below(2) === 1;
    await attempt(
      `HTTP/${h2 ? 2 : 1.1}: ${drawn.method ?? "GET"} ${JSON.stringify(drawn.title)}`,
      async () => {
        const log = [];
        const { fetch } = drawn.router(() => turn(), (line) => log.push(line));
        const plain = Deno.serve(listen, (request) => fetch(request));
        const answer = await ask(plain.addr.port, h2, drawn);
        await plain.shutdown();
        const bean = (begin, seen) =>
          serve("web", { listen, handler: (request) => drawn.router(begin, seen).fetch(request) });
        await compare({ answer, log }, bean, (port) => ask(port, h2, drawn));
      },
    );
  }
}
Deno.exit(failures() > 0 ? 1 : 0);
