// A script of two beans from the tarball, beside the same script with plain Effect layers.

import { cpSync } from "node:fs";
import { DENO, npmProject, run } from "../long/support/project.ts";
import { median } from "./stats.ts";

const [WARM_UPS, TURNS] = [2, 21];

/** Gives the command of each runtime, and a function that times the two scripts on one of them. */
export async function scripts(cleanup: AsyncDisposableStack) {
  const { dir, bin } = cleanup.use(await npmProject());
  cpSync(new URL("script", import.meta.url), dir, { recursive: true });

  async function millisOf(command: string[]) {
    const began = performance.now();
    const { stdout } = await run(dir, command);
    if (stdout !== "db\nreleased\n") throw new Error(`Cannot count a script that printed ${stdout}`);
    return performance.now() - began;
  }

  /** The whole process's time with Beanpole, its time with layers, and the ratio of the two. */
  async function compare(runtime: string[]) {
    const turns: number[][] = [];
    for (let turn = 0; turn < WARM_UPS + TURNS; turn++) {
      const ours = await millisOf([...runtime, "beanpole.mjs"]);
      const theirs = await millisOf([...runtime, "layers.mjs"]);
      if (turn >= WARM_UPS) turns.push([ours, theirs, ours / theirs]);
    }
    return [0, 1, 2].map((column) => median(turns.map((turn) => turn[column])));
  }

  return { runtimes: { Node: [bin("node-newest")], Deno: [DENO, "run"] }, compare };
}
