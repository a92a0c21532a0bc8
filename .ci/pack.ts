// `deno task pack [file]` makes the npm tarball. It is `deno pack`, which has no way to state `engines`, and which
// warns of every private module for lacking declarations. Here that is an error if a declaration imports the module,
// and is not said otherwise.

import { existsSync, globSync } from "node:fs";
import { dirname, join, resolve } from "node:path";

const ENGINES = { node: "^20.16.0 || >=22.3.0", bun: ">=1.4.4", deno: ">=2.8.0" };

async function run(command: string, ...args: string[]): Promise<string> {
  const { success, stderr } = await new Deno.Command(command, { args, env: { NO_COLOR: "1" } }).output();
  const text = new TextDecoder().decode(stderr);
  if (!success) throw new Error(`Cannot pack: ${command} failed:\n${text}`);
  return text;
}

function checkDeclarations(root: string): void {
  for (const file of globSync(`${root}/**/*.d.ts`)) {
    for (const [, module] of Deno.readTextFileSync(file).matchAll(/ from "(\..*?)(?:\.d)?\.[jt]s"/g)) {
      if (existsSync(join(dirname(file), `${module}.d.ts`))) continue;
      throw new Error(`Cannot pack: ${file} imports ${module}, which has no declarations`);
    }
  }
}

await using cleanup = new AsyncDisposableStack();
const work = cleanup.adopt(await Deno.makeTempDir(), (dir) => Deno.remove(dir, { recursive: true }));
const output = resolve(Deno.args[0] ?? "beanpole.tgz");

const log = await run(Deno.execPath(), "pack", "--allow-dirty", "--output", `${work}/plain.tgz`);
if (/^(error|warning)|Failed to|\.d\.ts for/im.test(log)) throw new Error(`Cannot pack:\n${log}`);
await run("tar", "-xzf", `${work}/plain.tgz`, "-C", work);
checkDeclarations(`${work}/package`);
const manifest = `${work}/package/package.json`;
const fields = JSON.parse(await Deno.readTextFile(manifest));
await Deno.writeTextFile(manifest, JSON.stringify({ ...fields, engines: ENGINES }, null, 2));
await run("tar", "-czf", output, "-C", work, "package");
console.log(output);
