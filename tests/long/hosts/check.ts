// The library in hosts that it does not own, and with the tools that people already have. All of it is on loopback.
//   deno task test tests/long/hosts/check.ts

import { assert, assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { freePort } from "../../../examples/shop/dev/servers.ts";
import { spawn } from "../../support/process.ts";
import { askHost } from "./ask.mjs";
import { attempt, DENO, npmProject, run } from "../support/project.ts";

const PACKAGES = {
  "@opentelemetry/api": "1.10.0",
  "@opentelemetry/sdk-trace-node": "2.12.1",
  esbuild: "0.28.2",
  jest: "30.5.2",
  miniflare: "4.20260426.0",
  pino: "10.4.0",
  "typescript-oldest": "npm:typescript@5.9.2",
  vite: "8.4.4",
  vitest: "4.1.12",
  winston: "3.19.0",
};

const project = await npmProject(PACKAGES, ["hosts"]);
Deno.test.afterAll(() => project[Symbol.asyncDispose]());
const { dir, bin } = project;
const NODE = bin("node-newest");

const HOSTS: Record<string, [apps: number, (port: number) => string[]]> = {
  "deno serve": [
    1,
    (port) => [DENO, "serve", "-A", "--host=127.0.0.1", `--port=${port}`, "hosts/hosted.mjs"],
  ],
  "deno serve --parallel": [4, (port) => HOSTS["deno serve"][1](port).toSpliced(2, 0, "--parallel")],
  "Bun.serve": [1, () => [bin("bun-newest"), "hosts/bun.mjs"]],
  "the oldest Bun.serve": [1, () => [bin("bun-oldest"), "hosts/bun.mjs"]],
};
for (const [name, [apps, commandFor]] of Object.entries(HOSTS)) {
  Deno.test(`${name}: SIGTERM drops no request, closes every app and ends the process`, async () => {
    const port = freePort();
    const env = { NO_COLOR: "1", DENO_JOBS: String(apps), PORT: String(port) };
    await using host = spawn(commandFor(port), { cwd: dir, env });
    await host.printed(new RegExp(`(ready in[^]*){${apps}}`));
    await host.printed(/Listening/);
    const get = (path: string) => fetch(`http://127.0.0.1:${port}${path}`);
    await askHost(get);
    const slow = get("/slow").then((response) => response.text());
    await host.printed(/slow\n/);
    host.kill("SIGTERM");
    const { code, stdout, stderr } = await host.done;
    assertEquals(
      [code, await slow, stdout.match(/closed the pool/g)?.length],
      [0, "/slow lazy", apps],
      stderr,
    );
    assertMatch(stdout, /commit \/slow[^]*release \/slow[^]*closed the pool/);
  });
}

Deno.test("workerd: it boots outside a request, and each scope commits and is released", async () => {
  const { stdout, stderr } = await run(dir, [NODE, "hosts/workerd.mjs"]);
  assert(!/Warning|Uncaught/.test(stdout + stderr), stdout + stderr);
});

Deno.test("Vite: 50 edits leave one app and one pool, and a broken one is survived", async () => {
  await run(dir, [NODE, "hosts/vite.mjs", "external"]);
});

Deno.test("Vite: an app from another copy of the library is closed too", async () => {
  await run(dir, [NODE, "hosts/vite.mjs", "inline"]);
});

Deno.test("a CommonJS bundle builds with no warning, and runs", async () => {
  const build =
    `require("esbuild").buildSync({ entryPoints: ["hosts/bundled.mjs"], bundle: true, platform: "node", outfile: "out.cjs" })`;
  assertEquals((await run(dir, [NODE, "--input-type=commonjs", "-e", build])).stderr, "");
  assertEquals((await run(dir, [bin("node-oldest"), "out.cjs"])).stdout, "CloseError\n");
});

Deno.test("keys, servers and lists can be exported with declarations, on the oldest TypeScript too", async () => {
  const tsc = (typescript: string, file: string, ...module: string[]) =>
    run(dir, [
      NODE,
      `node_modules/${typescript}/bin/tsc`,
      ..."--target es2022 --lib esnext,dom --types node --strict --skipLibCheck --declaration --outDir declared"
        .split(" "),
      ...module,
      `hosts/${file}.ts`,
    ]);
  await tsc("typescript", "declared", "--module", "nodenext");
  await tsc("typescript", "declared_alone", "--module", "nodenext");
  await tsc("typescript-oldest", "declared", "--module", "esnext", "--moduleResolution", "bundler");
});

const RUNNERS: Record<string, [command: string[], results: (stdout: string) => [string, boolean][]]> = {};
const fromTap = (stdout: string) =>
  [...stdout.matchAll(/^(not )?ok \d+ - (.*)/gm)].map(([, not, name]): [string, boolean] => [name, !not]);
const fromJson = (stdout: string) =>
  JSON.parse(stdout.slice(stdout.indexOf(`{"num`))).testResults[0].assertionResults
    .map(({ title, status }: Record<string, string>) => [title, status === "passed"]);
for (const node of ["node-oldest", "node-newest"] as const) {
  RUNNERS[`node:test on ${node}`] = [
    [bin(node), "--test", "--test-reporter=tap", "hosts/node.spec.mjs"],
    fromTap,
  ];
}
RUNNERS.Vitest = [[
  NODE,
  "node_modules/vitest/vitest.mjs",
  "run",
  "--reporter=json",
  "--silent=true",
  "hosts/vitest.spec",
], fromJson];
RUNNERS.Jest = [
  [
    NODE,
    "--experimental-vm-modules",
    "node_modules/jest/bin/jest.js",
    "--json",
    "--silent",
    "--testMatch=**/hosts/jest.spec.mjs",
  ],
  fromJson,
];
for (const [name, [command, results]] of Object.entries(RUNNERS)) {
  Deno.test(`testLifecycle under ${name} finds each planted leak, and blames no correct bean`, async () => {
    const { stdout, stderr } = await attempt(dir, command);
    const all = results(stdout);
    const leaks = ["timer", "socket", "server", "child"].flatMap((kind) =>
      ["a clean run", "stop and restart", "part fails in release"].map((title) => `leaked ${kind}: ${title}`)
    );
    assertEquals(all.filter(([, passed]) => !passed).map(([title]) => title), leaks, stderr);
    assertEquals(all.filter(([title]) => title.startsWith("correct")).length, 19);
  });
}

Deno.test("testLifecycle with no runner says what to pass", async () => {
  const program = `import { testLifecycle } from "@beanpole/core/testing"; testLifecycle("app", []);`;
  assertStringIncludes(
    (await attempt(dir, [NODE, "--input-type=module", "-e", program])).stderr,
    "Pass { test }",
  );
});

for (
  const [logger, levels] of Object.entries({
    pino: [40, 30, 30, 50, 30],
    winston: ["warn", "info", "info", "error", "info"],
  })
) {
  Deno.test(`${logger} gets each line at its level`, async () => {
    const { stdout, stderr } = await attempt(dir, [NODE, "hosts/loggers.mjs", logger]);
    assertEquals([stdout.trim().split("\n").map((line) => JSON.parse(line).level), stderr], [levels, ""]);
  });
}

type Span = Record<"name" | "traceId" | "spanId" | "parentSpanId", string>;

function assertNested(spans: Span[]) {
  const path = (name: string): string => {
    const parent = spans.find(({ spanId }) =>
      spanId === spans.find((span) => span.name === name)!.parentSpanId
    );
    return parent ? `${path(parent.name)} > ${name}` : name;
  };
  assertEquals(["migrate", "warm", "flush"].map(path), [
    "beanpole.boot > init db > migrate",
    "beanpole.boot > init api > warm",
    "beanpole.close > release api > flush",
  ]);
  assertEquals(new Set(spans.map(({ traceId }) => traceId)).size, 2);
}

for (const node of ["node-oldest", "node-newest"] as const) {
  Deno.test(`a tracer of the SDK gets one trace of the boot on ${node}`, async () => {
    assertNested(JSON.parse((await run(dir, [bin(node), "hosts/traced.mjs"])).stdout));
  });
}

Deno.test("with OTEL_DENO a collector gets that trace, and nothing is an error that is none", async () => {
  // deno-lint-ignore no-explicit-any
  const bodies: any[] = [];
  await using collector = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    bodies.push(await request.json());
    return Response.json({});
  });
  const { stdout, stderr } = await run(dir, [DENO, "run", "-A", "hosts/traced.mjs"], {
    OTEL_DENO: "true",
    OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${collector.addr.port}`,
  });
  const items = (resources: string, scopes: string, field: string) =>
    bodies.flatMap((body) => body[resources] ?? []).flatMap((each) => each[scopes]).flatMap((each) =>
      each[field]
    );
  assertNested(items("resourceSpans", "scopeSpans", "spans"));
  assertEquals(items("resourceLogs", "scopeLogs", "logRecords").map(({ severityText }) => severityText), [
    "WARN",
  ]);
  assertEquals([stdout, /warning[^]*ready in[^]*closed in/.test(stderr)], ["", true]);
});

Deno.test("a cluster's worker closes when it is disconnected, even with a stream open, and when its primary ends", async () => {
  for (const node of [bin("node-oldest"), NODE]) {
    for (const [way, exit] of [["disconnect", "exit 0\n"], ["stream", "exit 0\n"], ["primary ends", ""]]) {
      assertEquals((await run(dir, [node, "hosts/cluster.mjs", way])).stdout, `released\n${exit}`, way);
    }
  }
});
