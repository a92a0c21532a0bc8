// deno-lint-ignore-file no-import-prefix

import fc from "npm:fast-check@4.11.0";
import { play } from "./play.ts";
import { scenario } from "./scenario.ts";

// `deno task model [seed]` runs many more.
const [numRuns = 1000, seed = 1] = Deno.args.map(Number);

Deno.test(`the engine agrees with the model in ${numRuns} scenarios, from seed ${seed}`, async () => {
  await fc.assert(fc.asyncProperty(scenario, play), { numRuns, seed });
});
