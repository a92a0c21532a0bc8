// One program for deno serve, Bun and workerd, which each take its default export.

import { App, Bean } from "@beanpole/core";
import { CurrentRequest, serveFetch } from "@beanpole/core/fetch";

const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis));
const log = [];
const note = (line) => (log.push(line), console.log(line));

// Under --parallel, one thread's close ends long after another's.
const pool = Bean.define("pool", {
  acquire: () => note("opened"),
  release: () => sleep(Math.random() < 0.5 ? 10 : 1500).then(() => note("closed the pool")),
});
const lazy = Bean.define("lazy", { lazy: true, acquire: () => sleep(1).then(() => "lazy") });
const job = Bean.define("job", {
  when: () => !globalThis.WebSocketPair,
  start: (_self, _deps, { every }) => every("1 second", () => {}),
});

const tx = Bean.define("tx", {
  lifetime: "scoped",
  needs: { pool, request: CurrentRequest },
  acquire: ({ request }) => new URL(request.url).pathname,
  commit: (path) =>
    sleep(5).then(() => path === "/doomed" ? Promise.reject(new Error("doomed")) : note(`commit ${path}`)),
  release: (path) => sleep(5).then(() => note(`release ${path}`)),
});

const web = serveFetch("web", {
  needs: { tx: Bean.provider(tx), lazy: Bean.provider(lazy) },
  probes: true,
  async handler(request, { tx, lazy }, _scope, env) {
    if (request.url.endsWith("/log")) return Response.json(log);
    const path = await tx();
    if (path === "/slow") await (note("slow"), sleep(500));
    if (path === "/stream") {
      const chunks = ["a", "b", "c"];
      const pull = (to) =>
        sleep(5).then(() =>
          chunks.length ? to.enqueue(new TextEncoder().encode(chunks.shift())) : to.close()
        );
      return new Response(new ReadableStream({ pull }));
    }
    return new Response(`${await tx()} ${await lazy()}${env?.GREETING ?? ""}`);
  },
});

const app = await App.attach("hosted", [pool, lazy, job, tx, web]);
export default app.get(web);
