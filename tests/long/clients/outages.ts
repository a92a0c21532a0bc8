// An app stays up while real servers come and go. `deno task clients` runs this.

import assert from "node:assert/strict";
import { Redis } from "ioredis";
import pg from "pg";
import { App, Bean, type StepEvent } from "@beanpole/core";
import { serve } from "@beanpole/core/http";
import { postgres, redis } from "../../../examples/shop/dev/servers.ts";

const PATIENT = { times: 20, delay: 20 };

const web = serve("web", {
  hostname: "127.0.0.1",
  port: 0,
  probes: true,
  handler: () => new Response("hello"),
});

async function statuses(port: number | undefined) {
  const responses = await Promise.all(
    ["/", "/livez", "/readyz"].map((path) => fetch(`http://127.0.0.1:${port}${path}`)),
  );
  await Promise.all(responses.map((response) => response.text()));
  return responses.map(({ status }) => status);
}

/** Lets a test wait for the next event of a kind. */
function events() {
  const target = new EventTarget();
  return {
    onEvent: (event: StepEvent) =>
      !("failed" in event && event.failed) &&
      target.dispatchEvent(new Event(`${event.type} ${event.step} ${event.bean}`)),
    next: (name: string) => new Promise((resolve) => target.addEventListener(name, resolve, { once: true })),
  };
}

Deno.test("an app boots once PostgreSQL is there, and is unready but live while it is away", async () => {
  await using server = await postgres();
  const pool = Bean.define("pool", {
    acquire: () => new pg.Pool({ connectionString: server.url }).on("error", () => {}),
    init: (pool) => pool.query("SELECT 1"),
    retry: PATIENT,
    check: (pool) => pool.query("SELECT 1"),
    release: (pool) => pool.end(),
  });
  const { onEvent, next } = events();
  const booting = App.start([pool, web], { onEvent });
  await next("error init pool");
  await server.start();
  await using app = await booting;
  const { port } = app.get(web).addr!;
  assert(app.report().beans[0].tries! > 1);
  assert.deepEqual(await statuses(port), [200, 200, 200]);
  await server.kill();
  assert.deepEqual(await statuses(port), [200, 200, 503]);
  await server.start();
  assert.deepEqual(await statuses(port), [200, 200, 200]);
});

Deno.test("a worker whose Redis is killed and brought back resumes by itself, while HTTP serves on", async () => {
  await using server = await redis();
  await server.start();
  let job = Promise.withResolvers<string>();
  const worker = Bean.define("worker", {
    async start(_self, _deps, { use, fork }) {
      // This client never reconnects, so only the restart can bring the worker back.
      const options = { lazyConnect: true, retryStrategy: () => null, disconnectTimeout: 0 };
      const client = use(
        new Redis(server.url, options).on("error", () => {}),
        (client) => client.disconnect(),
      );
      await client.connect();
      fork(async (signal) => {
        while (!signal.aborted) {
          const popped = await client.blpop("jobs", 0.05);
          if (popped) job.resolve(popped[1]);
        }
      });
    },
    restart: PATIENT,
  });
  const work = async (name: string) => {
    job = Promise.withResolvers();
    await new Deno.Command("redis-cli", { args: ["-u", server.url, "rpush", "jobs", name] }).output();
    assert.equal(await job.promise, name);
  };
  const { onEvent, next } = events();
  await using app = await App.start([worker, web], { onEvent });
  const { port } = app.get(web).addr!;
  await work("before");
  await Promise.all([next("error fork worker"), next("error start worker"), server.kill()]);
  assert.deepEqual(await statuses(port), [200, 200, 503]);
  await server.start();
  await work("after");
  assert.deepEqual(await statuses(port), [200, 200, 200]);
  assert(app.report().beans[0].restarts! > 1);
});
