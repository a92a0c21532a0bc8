// Runs every block of docs/recipes/scripts.md, and presses Ctrl-C on each in a pseudo-terminal.
//   deno task test tests/long/scripts/check.ts

import { existsSync, globSync, mkdirSync, readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { delay } from "@std/async";
import { freePort } from "../../../examples/shop/dev/servers.ts";
import { importMap, project, spawn, tempDir } from "../../support/process.ts";
import { inTerminal } from "../support/terminal.ts";

const recipes = await tempDir();
Deno.test.afterAll(() => recipes[Symbol.asyncDispose]());
const port = freePort();
const page = readFileSync(new URL(project("docs/recipes/scripts.md")), "utf8");
const names = [...page.matchAll(/^```ts\n([^]*?)^```/gm)].map(([, code]) => {
  const name = code.match(/^\/\/ (\S+)\n/)![1];
  Deno.writeTextFileSync(`${recipes.dir}/${name}`, code.replace("port: 8000", `port: ${port}`));
  return name;
});
const FLAGS = [
  "--no-config",
  "--unstable-cron",
  importMap({ "@beanpole/core": project("mod.ts"), "@std/async": project("tests/std/async.ts") }),
];
const tried = new Set(["files.ts"]);

async function until(condition: () => unknown) {
  for (let tries = 0; !condition(); tries++) {
    assert(tries < 3000, `It never happened that ${condition}`);
    await delay(10);
  }
}

/** An empty folder in which a recipe runs, and makes its temporary directories. */
async function folder() {
  const temp = await tempDir();
  const { dir } = temp;
  // This variable makes Deno's cron fire after that many milliseconds.
  const env = { TMPDIR: dir, NO_COLOR: "1", DENO_CRON_TEST_SCHEDULE_OFFSET: "50" };
  const command = (name: string, args: string[]) => {
    tried.add(name);
    return [Deno.execPath(), "run", "-A", ...FLAGS, `${recipes.dir}/${name}`, ...args];
  };
  const quoted = (words: string[]) => words.map((word) => `'${word}'`).join(" ");
  return {
    ...temp,
    files: () => globSync("**/*", { cwd: dir }),
    /** `before` is shell text that goes before the command, such as a pipe. */
    run: (before: string, name: string, ...args: string[]) =>
      spawn(["bash", "-c", `${before} exec ${quoted(command(name, args))}`], {
        cwd: dir,
        env,
        stdin: "null",
      }),
    inTerminal(name: string, ...args: string[]) {
      const terminal = inTerminal(dir, quoted(command(name, args)), env);
      async function interrupt() {
        await terminal.type("\x03");
        const [shown, status] = await terminal.printed(/[^]*status (\d+)/);
        assert(!/warning|left behind/.test(shown), shown);
        return Number(status);
      }
      return { ...terminal, interrupt };
    },
  };
}

Deno.test("the recipes type-check", async () => {
  const { code, stderr } = await spawn([Deno.execPath(), "check", ...FLAGS, ...names], { cwd: recipes.dir })
    .done;
  assertEquals(code, 0, stderr);
});

Deno.test("the tool is quiet, builds only what it needs, and has its own exit statuses", async () => {
  await using at = await folder();
  const quiet = (code: number) => ({ code, stdout: "", stderr: "" });
  assertEquals((await at.run("", "tool.ts").done).code, 64);
  assertEquals(await at.run("echo hay |", "tool.ts", "find", "hay").done, quiet(0));
  assertEquals(await at.run("echo hay |", "tool.ts", "find", "needle").done, quiet(3));
  assertEquals(at.files(), []);
  assertEquals(await at.run("echo hay | TMPDIR=/no/such/folder", "tool.ts", "save", "out").done, quiet(0));
  assertEquals([at.files(), readFileSync(`${at.dir}/out`, "utf8")], [["out"], "hay\n"]);
});

for (const args of [["tool.ts", "save", "out"], ["tool.ts", "find", "word"], ["compress.ts", "out"]]) {
  Deno.test(`Ctrl-C on ${args.join(" ")} leaves nothing behind`, async () => {
    await using at = await folder();
    await using terminal = at.inTerminal(args[0], ...args.slice(1));
    await terminal.type("half\n");
    await until(() => at.files().length > 0);
    assertEquals([await terminal.interrupt(), at.files()], [130, []]);
  });
}

Deno.test("SIGHUP keeps the tool's earlier output", async () => {
  await using at = await folder();
  Deno.writeTextFileSync(`${at.dir}/out`, "old");
  await using tool = at.run("mkfifo in; exec <>in; rm in; echo half >&0;", "tool.ts", "save", "out");
  await until(() =>
    at.files().some((name) => name.endsWith(".part") && readFileSync(`${at.dir}/${name}`).length)
  );
  tool.kill("SIGHUP");
  assertEquals([(await tool.done).code, at.files(), readFileSync(`${at.dir}/out`, "utf8")], [
    129,
    ["out"],
    "old",
  ]);
});

Deno.test("the pipeline gives a whole archive, and none if the child fails", async () => {
  await using at = await folder();
  const failed = await at.run("echo text | GZIP=--wrong", "compress.ts", "out").done;
  assertEquals([failed.code, at.files()], [1, []], failed.stderr);
  const { code, stderr } = await at.run("head -c 5000000 /dev/urandom |", "compress.ts", "out").done;
  assertEquals([code, /warning/.test(stderr)], [0, false], stderr);
  assertEquals(gunzipSync(readFileSync(`${at.dir}/out`)).length, 5_000_000);
});

Deno.test("Ctrl-C ends a child's children", async () => {
  await using at = await folder();
  await using terminal = at.inTerminal("group.ts", "sleep 50 & echo pid $!.; wait");
  const stat = `/proc/${(await terminal.printed(/pid (\d+)\./))[1]}/stat`;
  await terminal.printed(/ready/);
  assert(existsSync(stat));
  assertEquals(await terminal.interrupt(), 0);
  await until(() => {
    try {
      return readFileSync(stat, "utf8").includes(") Z ");
    } catch {
      return true;
    }
  });
});

Deno.test("the cron job runs, and Ctrl-C ends it", async () => {
  await using at = await folder();
  await using terminal = at.inTerminal("cron.ts");
  await terminal.printed(/reported/);
  assertEquals(await terminal.interrupt(), 0);
});

Deno.test("the watcher rebuilds after a change, and Ctrl-C ends it", async () => {
  await using at = await folder();
  mkdirSync(`${at.dir}/src`);
  await using terminal = at.inTerminal("watch.ts", "src");
  await terminal.printed(/ready/);
  Deno.writeTextFileSync(`${at.dir}/src/a.ts`, "1");
  await terminal.printed(/rebuilt after .*a\.ts/);
  assertEquals(await terminal.interrupt(), 0);
});

Deno.test("the TCP server serves two clients at once, and Ctrl-C ends their connections", async () => {
  await using at = await folder();
  await using terminal = at.inTerminal("echo.ts");
  await terminal.printed(/ready/);
  const connect = () => Deno.connect({ hostname: "127.0.0.1", port });
  using first = await connect();
  using second = await connect();
  const byte = new Uint8Array(1);
  for (const [number, client] of [second, first].entries()) {
    await client.write(Uint8Array.of(number + 1));
    assertEquals([await client.read(byte), byte[0]], [1, number + 1]);
  }
  assertEquals([await terminal.interrupt(), await first.read(byte)], [0, null]);
  assert(!/failed/.test(terminal.text.stdout), terminal.text.stdout);
  await assertRejects(connect, Deno.errors.ConnectionRefused);
});

Deno.test("Ctrl-C releases beans that are composed as layers", async () => {
  await using at = await folder();
  await using terminal = at.inTerminal("layers.ts");
  await terminal.printed(/working/);
  assertMatch(at.files().join(), /\/journal/);
  assertEquals([await terminal.interrupt(), at.files()], [130, []]);
});

Deno.test("every recipe was run", () => assertEquals(names.filter((name) => !tried.has(name)), []));
