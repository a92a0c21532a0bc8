// Shows that the model check can fail: it breaks a copy of the engine in one way at a time, and runs the check on it.
//   deno run -A tests/model/mutate.ts

import { cpSync } from "node:fs";
import { deno, tempDir } from "../support/process.ts";

const MUTATIONS: Record<string, [file: string, from: string, to: string]> = {
  "release goes the wrong way": ["3_engine/build.ts", `"down"`, `"up"`],
  "a failed init is not released": [
    "3_engine/steps.ts",
    "if (life === undefined)",
    "if (life === undefined || !instance.exposed)",
  ],
  "a late value is dropped": ["3_engine/call.ts", "return this.onLate?.(outcome.value)", "return"],
  "a cleanup's error is swallowed": ["3_engine/group.ts", "failures.push(...", "void ("],
  "a hung cleanup has no deadline": ["3_engine/call.ts", "if (budget) SETTLED", "if (false) SETTLED"],
  "a deadline's timer is left running": ["3_engine/call.ts", "this.#timer?.interruptUnsafe();", ""],
  "phases stop from lowest to highest": ["2_graph/phases.ts", "a - b : b - a", "a - b : a - b"],
  "a dependency does not beat a phase": ["2_graph/phases.ts", "pass(node, need, Math.min)", "void need"],
  "a close does not stop first": ["3_engine/close.ts", "\n  stopAll,", ""],
  "a second close tears down again": ["3_engine/close.ts", "app.teardown ?? outsideScopes", "outsideScopes"],
  "a close forgets its children": ["3_engine/close.ts", "[...app.children]", "[]"],
  "replace does not wait for work": ["3_engine/replace.ts", `scope.use === "working" || `, ""],
};

const root = new URL("../..", import.meta.url);
let missed = 0;
for (const [name, [file, from, to]] of Object.entries(MUTATIONS)) {
  await using temp = await tempDir();
  const { dir } = temp;
  for (const entry of ["deno.json", "deno.lock", "mod.ts", "lib", "tests"]) {
    cpSync(new URL(entry, root), `${dir}/${entry}`, { recursive: true });
  }
  const source = await Deno.readTextFile(`${dir}/lib/${file}`);
  if (!source.includes(from)) throw new Error(`Cannot make "${name}": ${file} has changed`);
  await Deno.writeTextFile(`${dir}/lib/${file}`, source.replace(from, to));
  const { stdout } = await deno([
    "test",
    "-A",
    "--no-check",
    "--config",
    `${dir}/deno.json`,
    `${dir}/tests/model_test.ts`,
  ]).done;
  const after = stdout.match(/Property failed after (\d+)/)?.[1];
  console.log(
    after ? `caught after ${after}: ${name}: ${stdout.match(/Caused by: (.*)/)?.[1]}` : `MISSED: ${name}`,
  );
  if (!after) missed++;
}
Deno.exit(missed > 0 ? 1 : 0);
