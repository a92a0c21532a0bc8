import { globSync } from "node:fs";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { project } from "./process.ts";

/** The `ts` blocks of docs/recipes. `name` is the file name on a block's first line. */
export const recipeBlocks = () =>
  globSync(`${fileURLToPath(project("docs/recipes"))}/*.md`).flatMap((path) =>
    [...Deno.readTextFileSync(path).matchAll(/^```ts\n([^]*?)^```/gm)].map(([, code]) => (
      { page: basename(path), name: code.match(/^\/\/ (\S+\.ts)\n/)?.[1], code }
    ))
  );
