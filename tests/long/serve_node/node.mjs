// Runs drawn cases on the runtime's own Node server and on serveNode, and compares them.
//   node.mjs [rounds] [seed] [part of a title]

import { once } from "node:events";
import process from "node:process";
import { setImmediate as turn } from "node:timers/promises";
import { serveNode } from "@beanpole/core/node";
import { ask } from "./client.mjs";
import { dice } from "./draw.mjs";
import { attempt, compare, failures, handlerEnd } from "./judge.mjs";
import { STACKS } from "./stacks.mjs";

const [rounds = 8, seed = 1, filter = ""] = process.argv.slice(2);
const roll = dice(Number(seed));
const listen = { host: "127.0.0.1", port: 0 };

async function onPlain(drawn, h2) {
  const log = [];
  const server = await drawn.server(() => turn(), (line) => log.push(line));
  await once(server.listen(listen), "listening");
  const answer = await ask(server.address().port, h2, drawn);
  await handlerEnd();
  server.close();
  server.closeAllConnections?.();
  return { answer, log, resets: drawn.resets };
}

for (const [name, draw, weight, protocols] of STACKS) {
  // A stated limit: Bun 1.4's own HTTP/2 server takes wrong calls in ways of its own.
  for (const h2 of process.versions.bun?.startsWith("1.4.") ? [false] : protocols) {
    for (let index = 0; index < rounds * weight; index++) {
      const drawn = draw(roll, h2, index);
      const title = `${name} on HTTP/${h2 ? 2 : 1.1}: ${drawn.method ?? "GET"} ${
        JSON.stringify(drawn.title)
      }`;
      if (!title.includes(filter)) continue;
      const bean = (begin, seen) => serveNode("web", { listen, server: () => drawn.server(begin, seen) });
      await attempt(
        title,
        async () => compare(await onPlain(drawn, h2), bean, (port) => ask(port, h2, drawn)),
      );
    }
  }
}
process.exit(failures() > 0 ? 1 : 0);
