// The servers with real frameworks and middleware, from the tarball, on each runtime.
//   deno task test tests/long/serve_node/check.ts

import { cpSync } from "node:fs";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { CASES } from "../../http/contract/cases.ts";
import { attempt, DENO, npmProject, ROOT, run, TSC } from "../support/project.ts";

const PACKAGES = {
  "@fastify/compress": "9.2.1",
  "@fastify/cors": "11.4.3",
  "@fastify/helmet": "13.2.0",
  "@hono/node-server": "2.1.13",
  "@koa/cors": "5.0.0",
  "@opentelemetry/api": "1.10.0",
  "@opentelemetry/instrumentation-http": "0.223.2",
  "@opentelemetry/sdk-trace-node": "2.12.1",
  compression: "1.8.2",
  "cookie-session": "2.1.1",
  cors: "2.8.6",
  express: "5.3.0",
  "express-session": "1.19.0",
  fastify: "5.12.10",
  fastify4: "npm:fastify@4.29.1",
  helmet: "8.3.1",
  hono: "4.13.27",
  koa: "3.3.0",
  "koa-compress": "5.2.2",
  multer: "2.5.0",
  "on-headers": "1.1.0",
  "socket.io": "4.8.4",
  "socket.io-client": "4.8.4",
  supertest: "7.3.2",
  ws: "8.23.4",
};

Deno.test("the servers", async (t) => {
  await using project = await npmProject(PACKAGES, ["serve_node"]);
  const { dir, bin, supported } = project;

  for (const path of ["http/contract", "support/clock.ts"]) {
    cpSync(`${ROOT}tests/${path}`, `${dir}/tests/${path}`, { recursive: true });
  }
  await run(dir, [
    ...TSC,
    "--noCheck",
    "--allowJs",
    "--outDir",
    "built",
    "tests/http/contract/frameworks.mjs",
  ]);
  const frameworks = "built/http/contract/frameworks.mjs";
  await t.step("a Bun whose server would cut responses short is refused", async () => {
    assertStringIncludes(
      (await attempt(dir, [bin("bun-too-old"), frameworks, "HEAD"])).stdout,
      "Use Bun 1.4.4",
    );
  });
  for (const [name, ...command] of [...supported, ["deno", DENO, "run", "-A"]]) {
    await t.step(`Express and Fastify keep the servers' contract on ${name}`, async () => {
      const { stdout } = await run(dir, [...command, frameworks]);
      assertEquals(stdout.match(/^ok /gm)?.length, 2 * Object.keys(CASES).length);
    });
  }
  async function passes(command: string[], least: number) {
    const { code, stdout, stderr } = await attempt(dir, command);
    assertEquals(code, 0, stdout.replace(/^ok .*\n/gm, "") + stderr);
    assert(stdout.match(/^ok /gm)!.length >= least);
  }
  for (const [name, ...command] of [...supported, ["deno", DENO, "run", "-A"]]) {
    await t.step(
      `serveNode answers as the plain server does on ${name}`,
      () => passes([...command, "serve_node/node.mjs"], 120),
    );
    await t.step(
      `a success is answered exactly when the work is stored on ${name}`,
      () => passes([...command, "serve_node/together.mjs"], 500),
    );
    await t.step(
      `pipelining, WebSockets and the recipes work on ${name}`,
      () => passes([...command, "serve_node/beside.mjs"], 14),
    );
    await t.step(`a changed private detail is refused or reported on ${name}`, async () => {
      const first = name.startsWith("bun") ? "handshake" : "hold";
      for (const change of [first, "around", "ws", "pipelining", ...name === "deno" ? ["span"] : []]) {
        await passes([...command, "serve_node/changed.mjs", change], 1);
      }
    });
  }
  await t.step(
    "serve answers as Deno.serve does",
    () => passes([DENO, "run", "-A", "serve_node/deno.mjs"], 96),
  );
});
