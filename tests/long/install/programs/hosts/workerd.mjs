import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { buildSync } from "esbuild";
import { Miniflare, Response } from "miniflare";
import { askHost } from "./ask.mjs";

const { outputFiles: [{ text }] } = buildSync({
  entryPoints: ["hosts/hosted.mjs"],
  bundle: true,
  format: "esm",
  external: ["node:*"],
  write: false,
});
const worker = new Miniflare({
  modules: [{ type: "ESModule", path: "worker.mjs", contents: text }],
  compatibilityDate: "2026-04-01",
  compatibilityFlags: ["nodejs_compat"],
  bindings: { GREETING: ", hello" },
  host: "127.0.0.1",
  cf: false,
  telemetry: { enabled: false },
  outboundService: () => new Response("no outward fetches", { status: 502 }),
});
try {
  const url = await worker.ready;
  const get = (path) => fetch(new URL(path, url), { headers: { "accept-encoding": "identity" } });
  await askHost(get, ", hello");
  // Each release waits on a timer after its response has gone.
  const released = async () =>
    (await (await get("/log")).json()).filter((line) => line.startsWith("release"));
  for (let tries = 0; tries < 500 && (await released()).length < 5; tries++) await sleep(10);
  assert.equal((await released()).length, 5);
} finally {
  await worker.dispose();
}
