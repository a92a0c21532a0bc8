// What an operator sees of the packed library, through the real OpenTelemetry SDK, winston, pino and node:test.
//   deno task test tests/long/observing/check.ts

import { cpSync } from "node:fs";
import { assert, assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { attempt, DENO, npmProject, run } from "../install/project.ts";

const PACKAGES = {
  "@opentelemetry/api": "1.10.0",
  "@opentelemetry/sdk-metrics": "2.12.1",
  "@opentelemetry/sdk-trace-node": "2.12.1",
  "@types/node": "24",
  pino: "10.4.0",
  winston: "3.19.0",
};

const project = await npmProject(PACKAGES);
Deno.test.afterAll(() => project[Symbol.asyncDispose]());
const { dir, bin } = project;
cpSync(new URL("programs", import.meta.url), dir, { recursive: true });

const NODES = { "the oldest Node": [bin("node-oldest")], "the newest Node": [bin("node-newest")] };
const ON_DENO = [DENO, "run", "-A"];
const RUNTIMES = { ...NODES, Deno: ON_DENO, Bun: [bin("bun-newest")] };

interface Span {
  name: string;
  kind: number;
  traceId: string;
  spanId: string;
  parentSpanId?: string;
  links: { spanId: string }[];
}

/** `knowsEnds` is false for Deno's spans, which do not say whether they have ended. */
function assertSpans(spans: Span[], knowsEnds = true) {
  const named = (name: string) => spans.find((span) => span.name === name)!;
  const path = (span: Span): string => {
    // Deno makes a span of its own for each request.
    const parent = spans.find(({ spanId, name }) => spanId === span.parentSpanId && name !== "GET");
    return parent ? `${path(parent)} > ${span.name}` : span.name;
  };
  const expected = [
    "beanpole.boot > acquire consumer > connect",
    "beanpole.boot > start consumer > subscribe",
    `${knowsEnds ? "beanpole.boot > start consumer > long message > " : ""}long query`,
    "acquire early",
    "early message",
    "pushed",
    "bare message",
    "scoped message",
    "forked message",
    "process > insert",
    "init tx > begin",
    "query",
    "detached",
    "remote > inner",
  ];
  assertEquals(expected.map((each) => path(named(each.split(" > ").at(-1)!))), expected);
  const { traceId, parentSpanId, kind } = named("remote");
  assertEquals([traceId, parentSpanId, kind], ["ab".repeat(16), "cd".repeat(8), 5]);
  assertEquals(named("linked").links.map(({ spanId }) => spanId), [named("init effects").spanId]);
}

for (const [name, node] of Object.entries(NODES)) {
  Deno.test(`on ${name}, no request or message joins the boot's trace`, async () => {
    assertSpans(JSON.parse((await run(dir, [...node, "spans.mjs"])).stdout));
  });

  Deno.test(`on ${name}, testLifecycle finds workers, ports and polled files, and the runner ends`, async () => {
    const { stdout } = await attempt(dir, ["timeout", "120", ...node, "--test-reporter=tap", "leaks.mjs"]);
    const results = [...stdout.matchAll(/^(not )?ok \d+ - (\w+) (\w+): a clean run/gm)];
    assertEquals(
      results.map(([, not, how, kind]) => `${how} ${kind} ${not ? "fails" : "passes"}`),
      ["worker", "port", "channel", "watchFile"].flatMap((kind) => [
        `leaked ${kind} fails`,
        `closed ${kind} passes`,
      ]),
    );
    assert(!/^not ok \d+ - closed/m.test(stdout), stdout);
    assertMatch(
      stdout,
      /left open .*a worker[^]*left open a message port[^]*a file watcher[^]*# duration_ms/,
    );
  });
}

/** Runs a program with Deno's own telemetry, and gives what a collector on loopback received. */
async function collected(...command: string[]) {
  // deno-lint-ignore no-explicit-any
  const bodies: any[] = [];
  await using collector = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    bodies.push(await request.json());
    return Response.json({});
  });
  await run(dir, [...ON_DENO, ...command], {
    OTEL_DENO: "true",
    OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${collector.addr.port}`,
  });
  return (resources: string, scopes: string, field: string) =>
    bodies.flatMap((body) => body[resources] ?? []).flatMap((each) => each[scopes]).flatMap((each) =>
      each[field]
    );
}

Deno.test("with OTEL_DENO, no request or message joins the boot's trace", async () => {
  assertSpans((await collected("spans.mjs"))("resourceSpans", "scopeSpans", "spans"), false);
});

const CAUSE = "the password is wrong";

for (const [name, runtime] of Object.entries(RUNTIMES)) {
  const boot = (...args: string[]) =>
    attempt(dir, [...runtime, "failed_boot.mjs", ...args], { LOG_FILE: `${dir}/${name}.log` });

  Deno.test(`on ${name}, the reason for a failing exit is never lost`, async () => {
    const toFile = await boot("winston's file");
    assertEquals(toFile.code, 1);
    assertStringIncludes(toFile.stderr, CAUSE);
    assertStringIncludes(await Deno.readTextFile(`${dir}/${name}.log`), CAUSE);

    const lost = await boot("never writes");
    assertEquals([lost.code, lost.stderr.includes(CAUSE)], [1, true]);
  });

  Deno.test(`on ${name}, a logger that prints is not repeated, and a file gets the last line`, async () => {
    const { code, stdout, stderr } = await boot("pino");
    assertEquals([code, stdout.includes(CAUSE), stderr], [1, true, ""]);

    assertEquals(await boot("winston's file", "succeeds"), { code: 0, stdout: "", stderr: "" });
    assertMatch(await Deno.readTextFile(`${dir}/${name}.log`), /main returned.*\n.*closed in.*\n$/);
  });

  Deno.test(`on ${name}, a failed boot prints only the user's frames`, async () => {
    const frames = (await boot("none")).stderr.match(/^\s+at .*/gm)!;
    assertEquals(frames.filter((frame) => !frame.includes("failed_boot.mjs")), []);
    assertMatch(frames.join(), /at connect /);
  });
}
