import { assert, assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { delay } from "@std/async";
import { deno, fixture, project } from "../support/process.ts";

// No permission flags: App.run needs none of its own.
const run = (name: string) => deno(["run", "--no-prompt", fixture("run.ts"), name]);
const CLOSED = "stop Base\nrelease Base\n";
const signals = { ignore: Deno.build.os === "windows" };

const ENDINGS: [name: string, code: number, stdout: string, stderr: RegExp][] = [
  [
    "main returns",
    0,
    `main\n${CLOSED}`,
    /^beanpole ready in [\d.]+ ms\nbeanpole closing: main returned\nbeanpole closed in [\d.]+ ms\n$/,
  ],
  ["main is an Effect", 0, `base\n${CLOSED}`, /closing: main returned/],
  ["main sets Deno.exitCode", 3, CLOSED, /main returned/],
  ["main sets process.exitCode", 4, CLOSED, /main returned/],
  ["must finish, and does", 0, CLOSED, /main returned/],
  ["must finish, and is shut down", 1, "release Base\n", /shutdown was requested/],
  ["exit: finishes", 0, "stop Base\nsuccess\nrelease Base\n", /main returned/],
  ["exit: throws", 1, "stop Base\nfailure\nrelease Base\n", /main failed/],
  ["exit: shuts down", 1, "stop Base\ninterruption\nrelease Base\n", /shutdown was requested/],
  ["exit: in a child", 1, `success\ninterruption\n${CLOSED}`, /shutdown was requested/],
  ["must finish nothing", 1, "", /"mustFinish" is about "main"/],
  [
    "check flaps",
    0,
    CLOSED,
    /ms\n.*"Deep" failed in check: its check gave false\n.*"Deep" passes its check again\n.*closing/,
  ],
  ["main throws", 1, CLOSED, /main failed: boom\n\s+at .*fixtures\/run.ts/],
  ["shutdown in boot", 7, "release Base\n", /^beanpole closing: shutdown was requested\nbeanpole closed/],
  ["shutdown later", 42, CLOSED, /closing: shutdown was requested/],
  ["shutdown plain", 0, CLOSED, /closing: shutdown was requested/],
  ["shutdown with cause", 1, CLOSED, /shut down because of: boom/],
  ["fork fails", 1, CLOSED, /"Deep" failed in fork: boom/],
  ["uncaught error", 1, CLOSED, /uncaught error: boom/],
  ["unhandled rejection", 1, `waiting\n${CLOSED}`, /uncaught error: boom/],
  ["init throws", 1, "release Base\n", /"Deep" failed in init: boom[^]*fixtures\/run.ts/],
  ["release throws", 1, CLOSED, /"Deep" failed in release: boom/],
  ["release hangs", 1, CLOSED, /"Deep" failed in release: TimeoutError/],
  ["abandoned work", 0, CLOSED, /closed in/],
  [
    "retries",
    0,
    CLOSED,
    /^beanpole "Deep" failed in acquire: boom; trying again in \d+ ms\nbeanpole ready/,
  ],
  [
    "restarts",
    1,
    CLOSED,
    /\nbeanpole "Deep" failed in fork: boom; trying again in \d+ ms\nbeanpole "Deep" failed in fork: boom\n/,
  ],
  ["wrong wiring", 1, "", /Deep -> Deep/],
  ["wrong option", 1, "", /"stopTimeout" must be a duration/],
  ["wrong signal", 1, "", /"signals" has an item at index 0 that must be one of "SIGHUP"/],
  ["warns", 0, CLOSED, /^beanpole ready.*\nbeanpole warning: "Deep": .*self.end\(\).*\nbeanpole closing/],
  ["no SIGTERM", 0, CLOSED, /closing: main returned/],
  ["silent", 0, CLOSED, /^$/],
  ["silent failure", 1, "release Base\n", /^beanpole failed: StartError/],
  ["listeners", 0, `before 0000\nduring 1111\n${CLOSED}after 0000\n`, /closed in/],
];
for (const [name, code, stdout, stderr] of ENDINGS) {
  Deno.test(`App.run, ${name}: exits with ${code}`, async () => {
    const result = await run(name).done;
    assertEquals([result.code, result.stdout], [code, stdout], result.stderr);
    assertMatch(result.stderr, stderr);
  });
}

for (const [signal, number] of [["SIGINT", 2], ["SIGTERM", 15]] as const) {
  Deno.test(
    `a main that must finish, and is cut short by ${signal}, exits with ${128 + number}`,
    signals,
    async () => {
      await using child = run("must finish, and waits");
      await child.printed(/waiting/);
      child.kill(signal);
      const { code, stdout } = await child.done;
      assertEquals([code, stdout], [128 + number, `waiting\n${CLOSED}`]);
    },
  );

  Deno.test(`App.run stays up with nothing to do, and closes cleanly on ${signal}`, signals, async () => {
    await using child = run("idle");
    await child.printed(/ready/);
    child.kill(signal);
    const { code, stdout, stderr } = await child.done;
    assertEquals([code, stdout], [0, CLOSED]);
    assertStringIncludes(stderr, `closing: ${signal}`);
  });

  Deno.test(`a second ${signal} exits at once, and names what was pending`, signals, async () => {
    await using child = run("stuck stop");
    await child.printed(/ready/);
    child.kill(signal);
    // Within a second it would count as the same signal.
    await child.printed(/stopping/);
    await delay(1500);
    child.kill(signal);
    const { code, stderr } = await child.done;
    assertEquals(code, 128 + number);
    assertStringIncludes(stderr, `second ${signal}: exiting now, without "Deep" (stop)`);
  });
}

for (
  const [name, stdout] of [["slow boot", "release Base\n"], ["main waits", `main ended\n${CLOSED}`], [
    "main hangs",
    CLOSED,
  ]]
) {
  Deno.test(`App.run, ${name}: a signal closes it cleanly`, signals, async () => {
    await using child = run(name);
    await child.printed(/waiting/);
    child.kill("SIGTERM");
    const result = await child.done;
    assertEquals([result.code, result.stdout], [0, `waiting\n${stdout}`], result.stderr);
  });
}

for (
  const [name, code, exit] of [
    ["exit: returns at its signal", 130, "interruption"],
    ["exit: is booting", 130, "interruption"],
    ["exit: need not finish", 0, "success"],
  ] as const
) {
  Deno.test(`App.run, ${name}: after SIGINT, a release sees ${exit}`, signals, async () => {
    await using child = run(name);
    await child.printed(/waiting/);
    child.kill("SIGINT");
    const result = await child.done;
    assertEquals([result.code, result.stdout.split("\n").at(-3)], [code, exit], result.stderr);
  });
}

Deno.test("a pino that hides its destination is warned of once, and a child logger is not", async () => {
  assertMatch((await run("unknown pino").done).stderr, /^warning: this version of pino [^\n]*\n$/);
  assertEquals((await run("child of pino").done).stderr, "");
});

Deno.test("a Bun that hides the queue of its output is warned of at the exit", async () => {
  const { code, stderr } = await deno([
    "eval",
    `Object.defineProperty(process, "versions", { value: { bun: "9.9.9" } });
    const { App } = await import("@beanpole/core");
    await App.run([], { main() {}, logger: false });`,
  ]).done;
  assertEquals(code, 0);
  assertMatch(stderr, /Bun 9\.9\.9 queues its output in an unknown way/);
});

Deno.test("App.run in a worker thread closes its app, and ends only that thread", async () => {
  const worker = `
    import { App, Bean } from "${project("mod.ts")}";
    await App.run([Bean.define("pool", { release: () => console.log("released") })], { main() {} });`;
  const url = JSON.stringify(`data:text/javascript,${encodeURIComponent(worker)}`);
  const { code, stdout, stderr } = await deno([
    "eval",
    `new Worker(${url}, { type: "module" }); addEventListener("unload", () => console.log("parent ends"));`,
  ]).done;
  assertEquals([code, stdout], [0, "released\nparent ends\n"], stderr);
});

Deno.test("an app with no log prints each warning once, unless it has onEvent", async () => {
  const { stderr } = await deno([
    "eval",
    `import { App, Bean } from "@beanpole/core";
    const pool = (name) => Bean.define(name, { acquire: () => ({ end() {} }) });
    await using app = await App.start([pool("root")]);
    for (const _ of [1, 2]) await app.child([pool("child")]);
    await using observed = await App.start([pool("observed")], { onEvent() {} });
    await observed.child([pool("its child")]);`,
  ]).done;
  assertMatch(stderr, /^beanpole warning: "root": .*self\.end\(\).*\nbeanpole warning: "child": .*\n$/);
});

Deno.test("signals of either kind within a second count as one", signals, async () => {
  await using child = run("stop awaits a signal, after one");
  await child.printed(/ready/);
  child.kill("SIGINT");
  await child.printed(/stopping/);
  child.kill("SIGINT");
  child.kill("SIGTERM");
  const { code, stdout } = await child.done;
  assertEquals([code, stdout], [0, `stopping\n${CLOSED}`]);
});

Deno.test("the option signals closes it on SIGHUP too", signals, async () => {
  await using child = run("SIGHUP");
  await child.printed(/ready/);
  child.kill("SIGHUP");
  const { code, stdout } = await child.done;
  assertEquals([code, stdout], [0, CLOSED]);
});

Deno.test("a first signal during a close lets it finish", signals, async () => {
  await using child = run("stop awaits a signal");
  await child.printed(/stopping/);
  child.kill("SIGTERM");
  const { code, stdout } = await child.done;
  assertEquals([code, stdout], [0, `stopping\n${CLOSED}`]);
});

Deno.test("a slow step is named while it is waited for", async () => {
  await using child = run("stuck boot");
  assertEquals((await child.printed(/after \d+ s, still waiting for (.*)\n/))[1], `"Deep" (init)`);
});

Deno.test("a failed request is logged with its method and a short path, and no control character", async () => {
  const program = `
    import { App } from "@beanpole/core";
    import { serveFetch } from "@beanpole/core/fetch";
    const web = serveFetch("web", {
      handler: ({ url }) => Promise.reject(decodeURIComponent(url.slice(12, 25))),
    });
    const request = new Request("http://shop/%1b[2J%c2%9b/" + "x".repeat(500) + "?secret", { method: "PUT" });
    await App.run([web], { main: (app) => app.get(web).fetch(request).catch(() => {}) });`;
  const { stderr } = await deno(["eval", program]).done;
  assertMatch(stderr, /"web" failed in a request \(PUT \/%1b\[2J%c2%9b\/x{61}…\): \\x1b\[2J\\x9b\/\n/);
});

Deno.test("App.run logs to an Effect logger instead, if given one", async () => {
  const { stdout, stderr } = await run("logger").done;
  assertMatch(stdout, /^Info ready in .*\nInfo closing: main returned\n/);
  assertEquals(stderr, "");
});

Deno.test(
  "App.run uses colour on a terminal, unless NO_COLOR is set",
  { ignore: Deno.build.os !== "linux" },
  async () => {
    const onTerminal = async (NO_COLOR: string) => {
      const args = ["-qec", `"$DENO" run "$FIXTURE" "main returns"`, "/dev/null"];
      const env = { NO_COLOR, DENO: Deno.execPath(), FIXTURE: fixture("run.ts") };
      return new TextDecoder().decode((await new Deno.Command("script", { args, env }).output()).stdout);
    };
    assertStringIncludes(await onTerminal(""), "\x1b[36mbeanpole\x1b[0m ready");
    assertStringIncludes(await onTerminal("1"), "beanpole ready");
  },
);

Deno.test("the job with a worker pool ends by itself", async () => {
  const { code, stdout } = await deno(["run", "--no-prompt", project("examples/job.ts")]).done;
  assertEquals([code, stdout], [0, "78498 primes below a million\n"]);
});

Deno.test("the script composes beans with Layer.provide", async () => {
  const { code, stdout } = await deno(["run", "-A", project("examples/script.ts")]).done;
  assertEquals([code, stdout], [0, "wrote 5 bytes\nremoved the directory\n"]);
});

Deno.test("the Deployment's grace period agrees with the service's timeouts", async () => {
  const yaml = await Deno.readTextFile(new URL(project("examples/service/deployment.yaml")));
  const read = (file: string) => Deno.readTextFileSync(new URL(project(`examples/service/${file}`)));
  const code = read("main.ts") + read("config.ts");
  const [delay, stop, close] = ["PRE_STOP_DELAY_MS", "STOP_TIMEOUT_MS", "CLOSE_TIMEOUT_MS"].map((name) => {
    assertStringIncludes(code, `"${name}"`);
    return Number(yaml.match(`name: ${name}, value: "(\\d+)"`)![1]) / 1000;
  });
  const grace = Number(yaml.match(/terminationGracePeriodSeconds: (\d+)/)![1]);
  assert(0 < delay && delay < stop && stop < close && close < grace);
});
