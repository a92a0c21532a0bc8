// Starts one host on a free port of the loopback address, and prints the port.
//   host.mjs <serve | Deno.serve | Bun.serve | hono-node-1 | hono-node-2>

import process from "node:process";
import { hostedFetch } from "./app.mjs";

const [host] = process.argv.slice(2);
const address = { hostname: "127.0.0.1", port: 0 };
const onListen = ({ port }) => console.log(String(port));

if (host === "serve") {
  const { serve } = await import("@beanpole/core/http");
  Deno.serve({ ...address, onListen }, hostedFetch((name, spec) => serve(name, { ...spec, ...address })));
} else if (host === "Deno.serve") Deno.serve({ ...address, onListen }, hostedFetch());
else if (host === "Bun.serve") onListen(Bun.serve({ ...address, development: false, fetch: hostedFetch() }));
else (await import(host)).serve({ ...address, fetch: hostedFetch() }, onListen);
