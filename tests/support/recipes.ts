import { globSync } from "node:fs";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { project } from "./process.ts";

/** Pages that have checks of their own, which run all of their blocks. */
const CHECKED_ELSEWHERE = ["effect.md", "frameworks.md", "scripts.md"];

/** The `ts` blocks of the other pages of docs/recipes. `name` is the file name on a block's first line. */
export const recipeBlocks = () =>
  globSync(`${fileURLToPath(project("docs/recipes"))}/*.md`).filter((path) =>
    !CHECKED_ELSEWHERE.includes(basename(path))
  ).flatMap((path) =>
    [...Deno.readTextFileSync(path).matchAll(/^```ts\n([^]*?)^```/gm)].map(([, code]) => (
      { page: basename(path), name: code.match(/^\/\/ (\S+\.ts)\n/)?.[1], code }
    ))
  );
