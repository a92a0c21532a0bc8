// `deno task pack [file]` makes the npm tarball. `deno pack` gives the declarations, the manual and the manifest, and
// esbuild gives the JavaScript, because a script starts much sooner from a few files than from one for each module.

import { cpSync, existsSync, globSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
// deno-lint-ignore no-import-prefix
import * as esbuild from "npm:esbuild@0.28.2";
import config from "../deno.json" with { type: "json" };

const ENGINES = { node: "^20.16.0 || >=22.3.0", bun: ">=1.4.4", deno: ">=2.8.0" };

async function run(command: string, ...args: string[]): Promise<string> {
  const { success, stderr } = await new Deno.Command(command, { args, env: { NO_COLOR: "1" } }).output();
  const text = new TextDecoder().decode(stderr);
  if (!success) throw new Error(`Cannot pack: ${command} failed:\n${text}`);
  return text;
}

/** `deno pack` warns of every private module for lacking declarations. That matters only if a declaration imports one. */
function checkDeclarations(root: string): void {
  for (const file of globSync(`${root}/**/*.d.ts`)) {
    for (const [, module] of Deno.readTextFileSync(file).matchAll(/ from "(\..*?)(?:\.d)?\.[jt]s"/g)) {
      if (existsSync(join(dirname(file), `${module}.d.ts`))) continue;
      throw new Error(`Cannot pack: ${file} imports ${module}, which has no declarations`);
    }
  }
}

const bundleOf = (entry: string): string => entry === "." ? "core" : basename(entry);

/** Replaces the JavaScript in `root`. What several entry points use goes into shared files, so it is loaded once. */
async function bundle(root: string): Promise<void> {
  for (const file of globSync(`${root}/**/*.js`)) await Deno.remove(file);
  // Deno shows a mapped path in a stack only if that file exists. The sources cannot go beside the declarations,
  // because TypeScript would read them in place of those.
  for (const path of ["mod.ts", "lib"]) cpSync(path, `${root}/src/${path}`, { recursive: true });
  const { warnings } = await esbuild.build({
    absWorkingDir: root,
    entryPoints: Object.entries(config.exports).map(([entry, file]) => (
      { in: join("src", file), out: bundleOf(entry) }
    )),
    outdir: "lib",
    // lib/errors/frames.ts knows the library's own stack frames by this name.
    chunkNames: "beanpole-[hash]",
    bundle: true,
    splitting: true,
    format: "esm",
    platform: "node",
    target: "node20.16",
    packages: "external",
    sourcemap: "linked",
    sourcesContent: false,
  }).finally(esbuild.stop);
  if (warnings.length > 0) throw new Error(`Cannot pack: ${warnings[0].text}`);
}

async function completeManifest(path: string): Promise<void> {
  const manifest = JSON.parse(await Deno.readTextFile(path));
  for (const entry of Object.keys(config.exports)) {
    const file = `./lib/${bundleOf(entry)}.js`;
    Object.assign(manifest.exports[entry], { import: file, default: file });
  }
  const complete = { ...manifest, main: manifest.exports["."].default, engines: ENGINES };
  await Deno.writeTextFile(path, JSON.stringify(complete, null, 2));
}

await using cleanup = new AsyncDisposableStack();
const work = cleanup.adopt(await Deno.makeTempDir(), (dir) => Deno.remove(dir, { recursive: true }));
const output = resolve(Deno.args[0] ?? "beanpole.tgz");

const log = await run(Deno.execPath(), "pack", "--allow-dirty", "--output", `${work}/plain.tgz`);
if (/^(error|warning)|Failed to|\.d\.ts for/im.test(log)) throw new Error(`Cannot pack:\n${log}`);
await run("tar", "-xzf", `${work}/plain.tgz`, "-C", work);
checkDeclarations(`${work}/package`);
await bundle(`${work}/package`);
await completeManifest(`${work}/package/package.json`);
await run("tar", "-czf", output, "-C", work, "package");
console.log(output);
