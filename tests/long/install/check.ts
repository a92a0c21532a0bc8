// Uses the library from outside the checkout, in each way that it can be installed. It needs git, npm and the npm
// registry, so it is not part of the suite.
//   deno task test tests/long/install/check.ts

import { cpSync, globSync } from "node:fs";
import { fileURLToPath, pathToFileURL } from "node:url";
import { assert, assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { freePort } from "../../../examples/shop/dev/servers.ts";
import config from "../../../deno.json" with { type: "json" };
import { STAND_INS, tempDir, watch } from "../../support/process.ts";
import { attempt, DENO, npmProject, ROOT, run, TSC } from "../support/project.ts";
import { inTerminal } from "../support/terminal.ts";

const FIVE = "postgres://db\nended\n";
const OUTPUT = "WiringError\nclosed\ninit\n2\nclosed\n";

/** Gives a folder outside the checkout the programs that a user would write. */
function withPrograms<Folder extends { dir: string }>(folder: Folder) {
  cpSync(new URL("programs", import.meta.url), folder.dir, { recursive: true });
  return folder;
}

/** A loopback stand-in for JSR. Like `deno publish`, it turns bare imports of Effect into npm ones. */
function registry(files: string[]) {
  const { name, version, exports, imports } = config;
  return Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    const path = new URL(request.url).pathname.replace(`/${name}/`, "");
    const file = path.replace(`${version}/`, "");
    const source = async (file: string) =>
      (await Deno.readTextFile(ROOT + file)).replace(/^(import .*")effect\//gm, `$1${imports.effect}/`);
    if (files.includes(file)) return new Response(await source(file));
    if (files.length > 0 && path === "meta.json") return Response.json({ versions: { [version]: {} } });
    if (path !== `${version}_meta.json`) return new Response(null, { status: 404 });
    const manifest = await Promise.all(files.map(async (file) => {
      const bytes = new TextEncoder().encode(await source(file));
      return [`/${file}`, {
        size: bytes.length,
        checksum: `sha256-${new Uint8Array(await crypto.subtle.digest("SHA-256", bytes)).toHex()}`,
      }];
    }));
    return Response.json({ exports, manifest: Object.fromEntries(manifest) });
  });
}

async function useFromDeno(dir: string, files: string[], more = {}) {
  await using jsr = registry(files);
  const configure = (others = {}) => {
    const imports = { [config.name]: `jsr:${config.name}@^${config.version}`, ...others };
    return Deno.writeTextFile(`${dir}/deno.json`, JSON.stringify({ imports, ...more }));
  };
  // The cache is new, so that the library is fetched, but Effect need not be downloaded again.
  await Deno.mkdir(`${dir}/cache`);
  await Deno.symlink(
    JSON.parse((await run(dir, [DENO, "info", "--json"])).stdout).npmCache,
    `${dir}/cache/npm`,
  );
  const env = { JSR_URL: `http://127.0.0.1:${jsr.addr.port}/`, DENO_DIR: `${dir}/cache` };
  await configure();
  assertEquals((await run(dir, [DENO, "run", "--check", "five.ts"], env)).stdout, FIVE);
  await configure({ effect: config.imports.effect });
  assertEquals((await run(dir, [DENO, "run", "--check", "-A", "consumer.ts"], env)).stdout, OUTPUT);
  assertStringIncludes(
    (await run(dir, [DENO, "test", "-A", "deno_only.ts"], env)).stdout,
    "7 passed | 0 failed",
  );
}

Deno.test("from a registry that speaks JSR's protocol, which holds only what users need", async () => {
  await using user = withPrograms(await tempDir());
  const { stderr } = await run(ROOT, [DENO, "publish", "--dry-run", "--allow-dirty"]);
  const files = [...stderr.matchAll(/(file:\S+) \(/g)].map(([, url]) =>
    fileURLToPath(url).slice(ROOT.length)
  );
  assertEquals(files.filter((file) => !/^(lib|docs)\//.test(file)).sort(), [
    "LICENSE",
    "README.md",
    "deno.json",
    "mod.ts",
  ]);
  await useFromDeno(user.dir, files);
});

Deno.test("from a git clone, through links", async () => {
  await using user = withPrograms(await tempDir());
  await using clone = await tempDir();
  await run(clone.dir, ["git", "clone", pathToFileURL(ROOT).href, "beanpole"]);
  await useFromDeno(user.dir, [], { links: [`${clone.dir}/beanpole`] });
});

/** Presses Ctrl-C once the app is ready, and expects a whole close. */
async function interrupt(cwd: string, command: string, env = {}) {
  await using terminal = inTerminal(cwd, command, env);
  await terminal.printed(/beanpole ready/);
  await terminal.type("\x03");
  // Deno's watcher may stay after its program has closed.
  const [text] = await terminal.printed(
    /deno run --watch/.test(command) ? /[^]*(closed in|second SIG)[^]*/ : /[^]*status \d+[^]*/,
  );
  assertMatch(text, /closing: SIG[^]*closed in/);
  assert(!/second SIG|not reachable|rror/.test(text), text);
  return text;
}

Deno.test("the notes service closes cleanly on one Ctrl-C under deno task, 20 times out of 20", async () => {
  await using data = await tempDir();
  for (let count = 0; count < 20; count++) {
    const text = await interrupt(ROOT, `"${DENO}" task service`, {
      DATA_DIR: data.dir,
      PORT: String(freePort()),
    });
    assertStringIncludes(text, "status 0");
  }
  assertEquals((await Deno.readTextFile(`${data.dir}/service.log`)).match(/checkpoint/g)?.length, 20);
});

Deno.test("from the tarball", async (t) => {
  await using project = withPrograms(await npmProject());
  const { dir, bin, supported } = project;

  await t.step("it packs with no warning, depends on effect alone, and states its engines", async () => {
    const installed = JSON.parse(await Deno.readTextFile(`${dir}/node_modules/${config.name}/package.json`));
    assertEquals(Object.keys(installed.dependencies), ["effect"]);
    assertEquals([project.packed, Object.keys(installed.engines)], ["", ["node", "bun", "deno"]]);
  });
  await t.step("its types check, and can be named in a user's own declarations", async () => {
    await run(dir, [...TSC, "--strict", "--declaration", "consumer.ts", "five.ts"]);
  });
  await t.step("it has one copy of the engine, documented declarations, and no path of the checkout", () => {
    const read = (pattern: string) =>
      globSync(`${dir}/node_modules/${config.name}/${pattern}`).map((file) => Deno.readTextFileSync(file));
    assertEquals(read("**/*.js").filter((code) => code.includes("AppMachine = class")).length, 1);
    assertEquals(read("**/*.js").filter((code) => code.includes("sourceMappingURL=data:")), []);
    assert(read("**/*.{js,map,ts,json}").every((text) => !text.includes(ROOT)));
    assertStringIncludes(read("lib/process/app.d.ts")[0], "Boots the beans. If the boot fails");
  });
  const stacks = [
    [[bin("node-oldest")], "lib/beanpole-\\w+\\.js"],
    [[bin("node-newest"), "--enable-source-maps"], "src/lib/steps/construct\\.ts"],
    [[DENO, "run"], "src/lib/steps/construct\\.ts"],
    [[bin("deno-oldest"), "run"], "src/lib/steps/construct\\.ts"],
  ] as const;
  for (const [runtime, file] of stacks) {
    await t.step(`a stack has right paths under ${runtime.join(" ").replace(/\S*\//, "")}`, async () => {
      const { stdout, stderr } = await run(dir, [...runtime, "stack.mjs"]);
      assertMatch(
        stdout,
        new RegExp(`at callAcquire \\((file://)?${dir}/node_modules/${config.name}/${file}:`),
      );
      assertMatch(stderr, /"db" failed in release: .* \[at .*stack\.mjs:\d+:\d+\)?\]/);
    });
  }
  await t.step("CommonJS can require it where Node has require(esm)", async () => {
    const program = ["--input-type=commonjs", "-p", `typeof require("${config.name}").App.run`];
    assertEquals((await run(dir, [bin("node-newest"), ...program])).stdout, "function\n");
    assertStringIncludes((await attempt(dir, [bin("node-oldest"), ...program])).stderr, "ERR_REQUIRE_ESM");
  });

  for (const [name, runtime] of supported) {
    await t.step(`it runs on ${name}`, async () => {
      const { stdout, stderr } = await run(dir, [runtime, "consumer.js"]);
      assertEquals(stdout, OUTPUT);
      assertStringIncludes(stderr, "closing: SIGTERM");
      assertEquals((await run(dir, [runtime, "five.js"])).stdout, FIVE);
    });
    await t.step(`it releases Node's own resources on ${name}`, async () => {
      await run(dir, [runtime, "servers.mjs"]);
      assertEquals((await Deno.stat(`${dir}/out.txt`)).size, 12_000);
    });
  }
  await t.step("all the output reaches a slow reader", async () => {
    const programs = [...supported.map(([, runtime]) => runtime), `${DENO} run`].flatMap((runtime) =>
      ["log", "write"].map((way) => `${runtime} output.mjs ${way}`)
    );
    await Promise.all(programs.map(async (program) => {
      const { stdout } = await run(dir, ["bash", "-o", "pipefail", "-c", `${program} | (sleep 4; wc -c)`]);
      assertEquals(Number(stdout), 1 << 20, program);
    }));
  });
  await t.step("a Node that would confuse scopes is refused", async () => {
    const { code, stderr } = await attempt(dir, [bin("node-too-old"), "consumer.js"]);
    assertEquals(code, 1);
    assertStringIncludes(stderr, "Use Node 20.16");
  });
  await t.step(
    "the oldest Deno passes the tests of scopes and HTTP, and an older one refuses to serve",
    async () => {
      // On Deno 2.8.0 a setImmediate waits for the next event while a server listens, and the tests use many.
      const awake = "--preload=data:text/javascript,Deno.unrefTimer(setInterval(()=>{},1))";
      const test = (deno: string, ...args: string[]) =>
        attempt(ROOT, [deno, "test", "-A", "--no-check", "--no-lock", STAND_INS, awake, ...args]);
      const { code, stdout } = await test(
        bin("deno-oldest"),
        "tests/http/serve_test.ts",
        "tests/http/contract_test.ts",
        "tests/scopes/lifetimes_test.ts",
      );
      assertEquals(code, 0, stdout);
      const refused = await attempt(dir, [bin("deno-too-old"), "test", "-A", "--no-check", "deno_only.ts"]);
      assertStringIncludes(refused.stdout, "Cannot serve on Deno 2.7");
    },
  );

  await Deno.writeTextFile(`${dir}/deno.json`, JSON.stringify({ tasks: { idle: "deno run idle.mjs" } }));
  const launchers = [
    `${DENO} run idle.mjs`,
    `${DENO} task idle`,
    `${DENO} run --watch idle.mjs`,
    `npx -y deno@${Deno.version.deno} task idle`,
    "node --watch idle.mjs",
    `${bin("node-newest")} --watch idle.mjs`,
    "npm start",
    "npm run plain",
    `${bin("bun-newest")} run start`,
  ];
  for (const launcher of launchers) {
    await t.step(`one Ctrl-C closes it under ${launcher.replace(/\S*\//, "")}`, async () => {
      assertStringIncludes(await interrupt(dir, launcher), "released");
    });
  }
  await t.step("one SIGTERM to the process group closes it under deno task", async () => {
    const options = { cwd: dir, stdout: "piped", stderr: "piped", detached: true } as const;
    const child = new Deno.Command(DENO, { args: ["task", "idle"], ...options }).spawn();
    await using watched = watch(child);
    await watched.printed(/ready/);
    Deno.kill(-child.pid, "SIGTERM");
    const { code, stdout } = await watched.done;
    assertEquals([code, stdout], [0, "released\n"]);
  });
  for (const command of [`${DENO} run idle.mjs`, `${DENO} task idle`, "node idle.mjs"]) {
    await t.step(`one Ctrl-C closes it as process 1, under ${command.replace(/\S*\//, "")}`, async () => {
      const text = await interrupt(dir, `unshare --map-root-user --pid --fork ${command}`);
      assertMatch(text, /released[^]*status 0/);
    });
  }
});
