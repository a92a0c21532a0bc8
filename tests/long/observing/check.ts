// What an operator sees of the packed library, through the real OpenTelemetry SDK, winston, pino and node:test.
//   deno task test tests/long/observing/check.ts

import { cpSync, rmSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { assert, assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { freePort } from "../../../examples/shop/dev/servers.ts";
import { spawn } from "../../support/process.ts";
import { attempt, DENO, npmProject, ROOT, run } from "../support/project.ts";

const PACKAGES = {
  "@opentelemetry/api": "1.10.0",
  "@opentelemetry/sdk-metrics": "2.12.1",
  "@opentelemetry/sdk-trace-node": "2.12.1",
  "@types/node": "24",
  pino: "10.4.0",
  winston: "3.19.0",
};

const project = await npmProject(PACKAGES, ["hosts"]);
Deno.test.afterAll(() => project[Symbol.asyncDispose]());
const { dir, bin } = project;
cpSync(new URL("programs", import.meta.url), dir, { recursive: true });
const page = Deno.readTextFileSync(`${ROOT}docs/recipes/observing.md`);
for (const name of ["admin.ts", "gauges.ts"]) {
  Deno.writeTextFileSync(`${dir}/${name}`, page.match(`\n(// ${name}\n[^]*?)\`\`\``)![1]);
}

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

/** A collector on loopback for Deno's own telemetry. `env` points a program at it. */
function collector() {
  // deno-lint-ignore no-explicit-any
  const bodies: any[] = [];
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    bodies.push(await request.json().catch(() => ({})));
    return Response.json({});
  });
  return {
    env: {
      OTEL_DENO: "true",
      OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
      OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${server.addr.port}`,
    },
    received: (kind: "Spans" | "Metrics") =>
      bodies.flatMap((body) => body[`resource${kind}`] ?? []).flatMap((each) => each[`scope${kind}`])
        .flatMap((each) => each[kind.toLowerCase()]),
    [Symbol.asyncDispose]: () => server.shutdown(),
  };
}

Deno.test("with OTEL_DENO, no request or message joins the boot's trace", async () => {
  await using otel = collector();
  await run(dir, [...ON_DENO, "spans.mjs"], otel.env);
  assertSpans(otel.received("Spans"), false);
});

Deno.test("the recipes type-check", async () => {
  await run(dir, [DENO, "check", "admin.ts", "gauges.ts"]);
});

async function until(holds: () => unknown) {
  for (let tries = 0; !await holds(); tries++, await sleep(50)) {
    assert(tries < 600, `gave up waiting for ${holds}`);
  }
}

/** Starts the service of 300 beans. Its boot waits until `finishBoot` is called. */
function troubled(runtime: string[], more: Record<string, string> = {}) {
  const [port, adminPort] = [freePort(), freePort()];
  const env = { NO_COLOR: "1", PORT: `${port}`, ADMIN_PORT: `${adminPort}`, ...more };
  rmSync(`${dir}/go`, { force: true });
  const service = spawn([...runtime, "troubled.mjs"], {
    cwd: dir,
    env,
    signal: AbortSignal.timeout(120_000),
  });
  const getFrom = (port: number) => (path: string, tenant = "acme") =>
    fetch(`http://127.0.0.1:${port}${path}`, { headers: { "x-tenant": tenant } }).then((each) => each.text());
  function finishBoot() {
    Deno.writeTextFileSync(`${dir}/go`, "");
    return service.printed(/ready in/);
  }
  return { ...service, get: getFrom(port), admin: getFrom(adminPort), finishBoot };
}

for (const name of ["the newest Node", "Deno"] as const) {
  Deno.test(`on ${name}, the log and the second port name a slow boot, a sick tenant and a stuck request`, async () => {
    await using service = troubled(RUNTIMES[name]);
    const { get, admin, printed } = service;
    await printed(/after \d+ s, still waiting for "search" \(init\)\n/);
    assertMatch(
      await admin("/"),
      /^Boot has taken[^]*\* search .* building\n[^]*Pending: "search" \(init\) for \d+ s/,
    );
    await service.finishBoot();

    await get("/", "globex");
    await get("/fail/7?token=secret");
    await printed(/"web" failed in a request \(GET \/fail\/7\): no such report/);
    await get("/readyz");
    await printed(/"pool" for "globex" failed in check: the database is read-only/);
    assertMatch(await admin("/"), /\nSick tenants: "pool" for "globex"\n/);

    const failing = get("/", "initech");
    await until(async () => (await admin("/")).includes(`"pool" for "initech" (acquire)`));
    await failing;
    await printed(/"pool" for "initech" failed in acquire: no such database/);

    const stuck = get("/export/42?token=secret").catch(() => {});
    await until(async () => (await admin("/")).includes("GET /export/42"));
    service.kill("SIGTERM");
    await printed(
      /after \d+ s, still waiting for "web" \(stop\), with 1 request still open: GET \/export\/42 \(\d+ s/,
    );
    const { beans, pending, scopes } = JSON.parse(await admin("/json"));
    assertEquals([beans.length, pending[0].bean, scopes[0].label], [300, "web", "GET /export/42"]);

    const { code, stderr } = await service.done;
    await stuck;
    assertEquals([code, stderr.includes("secret")], [1, false]);
    assertMatch(stderr, /outlasted stopTimeout .* GET \/export\/42/);
    assertEquals(stderr.match(/^ {2}- /gm)?.length, 1, stderr);
  });

  // The service is killed at the end: Deno 2.9.6 hangs if it exits just when an export of metrics is due.
  Deno.test(`on ${name}, the gauges reach OpenTelemetry`, async () => {
    await using otel = collector();
    const env = name === "Deno" ? { ...otel.env, OTEL_METRIC_EXPORT_INTERVAL: "200" } : {};
    await using service = troubled(RUNTIMES[name], env);
    const gauge = (metric: string, value: number) =>
      name !== "Deno"
        ? service.printed(new RegExp(`${metric} ${value}\n`))
        : until(() =>
          otel.received("Metrics").some((each) =>
            each.name === metric && each.gauge.dataPoints[0]?.asDouble === value
          )
        );
    await gauge("beanpole.steps.pending", 1);
    await service.finishBoot();
    await service.get("/", "globex");
    const stuck = [1, 2, 3].map((n) => service.get(`/export/${n}`).catch(() => {}));
    await gauge("beanpole.tenants", 2);
    await gauge("beanpole.scopes.open", 3);
    service.kill("SIGKILL");
    await Promise.all([...stuck, service.done]);
  });
}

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
