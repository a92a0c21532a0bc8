// `serve` and `serveFetch` beside their bare hosts, over drawn rounds that keep a ledger. All of it is on loopback.
//   deno task test tests/long/serve_fetch/check.ts

import { assertEquals } from "@std/assert";
import { attempt, DENO, npmProject } from "../support/project.ts";

const PACKAGES = {
  esbuild: "0.28.2",
  hono: "4.13.27",
  "hono-node-1": "npm:@hono/node-server@1.19.20",
  "hono-node-2": "npm:@hono/node-server@2.1.13",
  miniflare: "4.20260426.0",
};
const ROUNDS = 150;

const project = await npmProject(PACKAGES, ["serve_fetch", "serve_node", "hosts"]);
Deno.test.afterAll(() => project[Symbol.asyncDispose]());
const { dir, bin } = project;
const NODE = bin("node-newest");
const HOST = "serve_fetch/host.mjs";
const FLAG = "--unstable-no-legacy-abort";

const HOSTS = {
  "serve": [DENO, "run", "-A", HOST, "serve"],
  [`serve with ${FLAG}`]: [DENO, "run", "-A", FLAG, HOST, "serve"],
  "serve on the oldest Deno": [bin("deno-oldest"), "run", "-A", HOST, "serve"],
  "serveFetch in Deno.serve": [DENO, "run", "-A", HOST, "Deno.serve"],
  [`serveFetch in Deno.serve with ${FLAG}`]: [DENO, "run", "-A", FLAG, HOST, "Deno.serve"],
  "serveFetch in Bun.serve": [bin("bun-newest"), HOST, "Bun.serve"],
  "serveFetch in the oldest Bun.serve": [bin("bun-oldest"), HOST, "Bun.serve"],
  "serveFetch in @hono/node-server 1": [NODE, HOST, "hono-node-1"],
  "serveFetch in @hono/node-server 2": [NODE, HOST, "hono-node-2"],
  "serveFetch in @hono/node-server 2 on the oldest Node": [bin("node-oldest"), HOST, "hono-node-2"],
  "serveFetch in workerd": ["workerd"],
};

for (const [index, [name, command]] of Object.entries(HOSTS).entries()) {
  Deno.test(`${name}: a success is answered exactly when the work is stored`, async () => {
    const args = [`${ROUNDS}`, `${1 + index * ROUNDS}`, ...command];
    const { stdout, stderr } = await attempt(dir, [NODE, "serve_fetch/run.mjs", ...args]);
    const failures = stdout.replace(/^ok .*\n/gm, "");
    assertEquals(failures, `0 of ${ROUNDS} rounds failed\n`, failures + stderr);
  });
}

for (const host of ["hono-node-1", "hono-node-2"]) {
  Deno.test(`${host}: an answer has the same content-type during preStopDelay as before it`, async () => {
    const { code, stderr } = await attempt(dir, [NODE, "serve_fetch/leaving.mjs", host]);
    assertEquals(code, 0, stderr);
  });
}
