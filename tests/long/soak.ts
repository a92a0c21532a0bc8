// `deno task soak`: programs that run long enough for a small leak to show in the heap.

import { assert, assertEquals } from "@std/assert";
import { deno, fixture } from "../support/process.ts";

Deno.test("after 15,000 children and 150,000 scopes the heap is flat, and their beans are collected", async () => {
  const { code, stdout, stderr } = await deno(["run", "--v8-flags=--expose-gc", fixture("churn.ts")]).done;
  assertEquals(code, 0, stderr);
  const { made, alive, growth, aliveAfterClose } = JSON.parse(stdout);
  assertEquals([made, alive, aliveAfterClose], [165_000, 0, 0]);
  // A round makes 11,000 beans, so a pointer kept for each would be 44 kB or more.
  assert(growth < 22_000, `the heap grows by ${growth} bytes a round`);
});

Deno.test("10,000 restarts, 100,000 repeated runs and 10,000 checks leave the heap flat", async () => {
  const { stdout, stderr } = await deno(["run", "-A", "--v8-flags=--expose-gc", fixture("long_life.ts")])
    .done;
  const { runs, checks, restarts, growth } = JSON.parse(stdout || stderr);
  assert(runs >= 100_000 && restarts >= 10_000 && checks >= 10_000, stdout);
  // A round has 10,000 runs, and 1,000 each of restarts, failed restarts and retries. One chain of async contexts
  // among the rarest is 450 kB, and the compiler's own comings and goings reach 20 kB.
  assert(growth < 80_000, stdout);
});
