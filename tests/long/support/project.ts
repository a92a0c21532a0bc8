// A user's npm project, with the tarball installed and each runtime that it is tried on.

import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { fileURLToPath } from "node:url";
import config from "../../../deno.json" with { type: "json" };
import { tempDir } from "../../support/process.ts";

export const ROOT = fileURLToPath(new URL("../../..", import.meta.url));
export const DENO = Deno.execPath();

export const TSC =
  ("node node_modules/typescript/bin/tsc --module nodenext --target es2022 --lib esnext,dom " +
    "--types node --rewriteRelativeImportExtensions").split(" ");

export async function attempt(cwd: string, [command, ...args]: string[], env: Record<string, string> = {}) {
  const result = await new Deno.Command(command, { cwd, args, env: { NO_COLOR: "1", ...env }, stdin: "null" })
    .output();
  const [stdout, stderr] = [result.stdout, result.stderr].map((bytes) => new TextDecoder().decode(bytes));
  return { code: result.code, stdout, stderr };
}

export async function run(...args: Parameters<typeof attempt>) {
  const { code, stdout, stderr } = await attempt(...args);
  assert(code === 0, `${args[1].join(" ")} failed:\n${stdout}${stderr}`);
  return { stdout, stderr };
}

const { platform, arch } = process;
const node = (version: string) => [`node-${platform}-${arch}@${version}`, "bin/node"];
const bun = (
  version: string,
) => [`@oven/bun-${platform}-${arch.replace("arm64", "aarch64")}@${version}`, "bin/bun"];
const deno = (
  version: string,
) => [`@deno/${platform}-${arch}${platform === "linux" ? "-glibc" : ""}@${version}`, "deno"];

/** These packages hold the binaries themselves, so no install script has to run. */
const RUNTIMES = {
  "node-too-old": node("20.11.1"),
  "node-oldest": node("20.16.0"),
  "node-newest": node("26.10.0"),
  "bun-too-old": bun("1.4.3"),
  "bun-oldest": bun("1.4.4"),
  "bun-newest": bun("1.5.0"),
  "deno-too-old": deno("2.7.14"),
  "deno-oldest": deno("2.8.0"),
};
export type Runtime = keyof typeof RUNTIMES;

/**
 * `packages` are what it needs beside the library, TypeScript and the runtimes. `folders` of tests/long are copied
 * into it under their own names.
 */
export async function npmProject(packages: Record<string, string> = {}, folders: string[] = []) {
  const user = await tempDir();
  const { dir } = user;
  for (const name of folders) cpSync(`${ROOT}tests/long/${name}`, `${dir}/${name}`, { recursive: true });
  const { stderr: packed } = await run(ROOT, [DENO, "task", "--quiet", "pack", `${dir}/core.tgz`]);
  const dependencies = {
    [config.name]: "file:core.tgz",
    typescript: "6.0.3",
    "@types/node": "20",
    ...packages,
    ...Object.fromEntries(Object.entries(RUNTIMES).map(([name, [pkg]]) => [name, `npm:${pkg}`])),
  };
  const scripts = { start: "exec node idle.mjs", plain: "node idle.mjs" };
  await Deno.writeTextFile(`${dir}/package.json`, JSON.stringify({ type: "module", scripts, dependencies }));
  await run(dir, [
    "npm",
    "install",
    "--ignore-scripts",
    "--no-bin-links",
    "--prefer-offline",
    "--legacy-peer-deps",
  ]);
  const bin = (name: Runtime) => `${dir}/node_modules/${name}/${RUNTIMES[name][1]}`;
  for (const name of Object.keys(RUNTIMES)) await Deno.chmod(bin(name as Runtime), 0o755);
  const supported = (["node-oldest", "node-newest", "bun-oldest", "bun-newest"] as const).map((
    name,
  ) => [name, bin(name)]);
  return { ...user, packed, bin, supported };
}
