// Uses the library from outside the checkout, in each way that it can be installed. It needs git, npm and the npm
// registry, so it is not part of the suite.
//   deno task test tests/install/check.ts

import { fileURLToPath, pathToFileURL } from "node:url";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import config from "../../deno.json" with { type: "json" };
import { tempDir } from "../support/process.ts";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const OUTPUT = "WiringError\nclosed\ninit\n2\nclosed\n";
const DENO = Deno.execPath();

async function run(cwd: string, [command, ...args]: string[], env: Record<string, string> = {}) {
  const result = await new Deno.Command(command, { cwd, args, env: { NO_COLOR: "1", ...env }, stdin: "null" })
    .output();
  const [stdout, stderr] = [result.stdout, result.stderr].map((bytes) => new TextDecoder().decode(bytes));
  assert(result.success, `${command} ${args.join(" ")} failed:\n${stdout}${stderr}`);
  return { stdout, stderr };
}

async function outside() {
  const user = await tempDir();
  for (const file of ["consumer.ts", "deno_only.ts"]) {
    await Deno.copyFile(new URL(file, import.meta.url), `${user.dir}/${file}`);
  }
  return user;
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
  const imports = { [config.name]: `jsr:${config.name}@^${config.version}`, effect: config.imports.effect };
  await Deno.writeTextFile(`${dir}/deno.json`, JSON.stringify({ imports, ...more }));
  const env = { JSR_URL: `http://127.0.0.1:${jsr.addr.port}/`, DENO_DIR: `${dir}/cache` };
  assertEquals((await run(dir, [DENO, "run", "--check", "-A", "consumer.ts"], env)).stdout, OUTPUT);
  assertStringIncludes(
    (await run(dir, [DENO, "test", "-A", "deno_only.ts"], env)).stdout,
    "7 passed | 0 failed",
  );
}

Deno.test("from a registry that speaks JSR's protocol, which holds only what users need", async () => {
  await using user = await outside();
  const { stderr } = await run(ROOT, [DENO, "publish", "--dry-run", "--allow-dirty"]);
  const files = [...stderr.matchAll(/(file:\S+) \(/g)].map(([, url]) =>
    fileURLToPath(url).slice(ROOT.length)
  );
  assertEquals(files.filter((file) => !file.startsWith("lib/")).sort(), [
    "LICENSE",
    "README.md",
    "deno.json",
    "mod.ts",
  ]);
  await useFromDeno(user.dir, files);
});

Deno.test("from a git clone, through links", async () => {
  await using user = await outside();
  await using clone = await tempDir();
  await run(clone.dir, ["git", "clone", pathToFileURL(ROOT).href, "beanpole"]);
  await useFromDeno(user.dir, [], { links: [`${clone.dir}/beanpole`] });
});

Deno.test("from the tarball", async (t) => {
  await using user = await outside();
  const { dir } = user;
  await run(ROOT, [DENO, "pack", "--allow-dirty", "--output", `${dir}/core.tgz`]);
  // These packages hold the binaries themselves, so no install script has to run.
  const { platform, arch } = process;
  const dependencies = {
    [config.name]: "file:core.tgz",
    effect: "4.2.1",
    typescript: "6.0.3",
    "@types/node": "20",
    node20: `npm:node-${platform}-${arch}@20.20.2`,
    node26: `npm:node-${platform}-${arch}@26.10.0`,
    bun1: `npm:@oven/bun-${platform}-${arch.replace("arm64", "aarch64")}@1.4.5`,
  };
  await Deno.writeTextFile(`${dir}/package.json`, JSON.stringify({ type: "module", dependencies }));
  await run(dir, ["npm", "install", "--ignore-scripts", "--no-bin-links"]);

  await t.step("it depends on effect alone", async () => {
    const installed = JSON.parse(await Deno.readTextFile(`${dir}/node_modules/${config.name}/package.json`));
    assertEquals(Object.keys(installed.dependencies), ["effect"]);
  });
  await t.step("its types check", async () => {
    const flags = "--strict --module nodenext --target es2022 --lib esnext,dom --types node".split(" ");
    await run(dir, ["node", "node_modules/typescript/bin/tsc", ...flags, "consumer.ts"]);
  });
  for (const runtime of ["node20/bin/node", "node26/bin/node", "bun1/bin/bun"]) {
    await t.step(`it runs on ${runtime}`, async () => {
      const { stdout, stderr } = await run(dir, [`${dir}/node_modules/${runtime}`, "consumer.js"]);
      assertEquals(stdout, OUTPUT);
      assertStringIncludes(stderr, "closing: SIGTERM");
    });
  }
});
