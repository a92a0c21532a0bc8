import { assertEquals } from "@std/assert";
// The fixture is type-checked together with the tests, so that the child processes need not start the compiler.
import type {} from "../fixtures/planted.ts";
import { deno, fixture, WITHOUT_CONFIG } from "../support/process.ts";

// Without the project's configuration, the sanitizers are on only if testLifecycle asks for them.
async function outcomes(suite: string) {
  const { code, stdout, stderr } = await deno([
    "test",
    "-A",
    "--no-check",
    ...WITHOUT_CONFIG,
    "--filter",
    `${suite}: `,
    fixture("planted.ts"),
  ]).done;
  const titles = (result: string) =>
    [...stdout.matchAll(new RegExp(`^${suite}: (.*) \\.\\.\\. ${result}`, "gm"))].map(([, title]) => title);
  return { code, stdout: stdout + stderr, passed: titles("ok"), failed: titles("FAILED") };
}

Deno.test("testLifecycle passes correct beans, with a test for every step of each", async () => {
  const { code, passed, failed } = await outcomes("correct");
  const steps = (bean: string, ...steps: string[]) =>
    ["acquire", "init", ...steps, "release"].map((step) => `${bean} fails in ${step}`);
  assertEquals([code, failed], [0, []]);
  assertEquals(passed, [
    "a clean run",
    "stop and restart",
    ...steps("Part", "start", "stop"),
    ...steps("Lazy"),
    ...steps("Scoped"),
    ...steps("Shared", "start", "stop"),
  ]);
});

Deno.test("testLifecycle covers retry, restart and commit, and minds no absent bean, group or provider", async () => {
  const { code, passed, failed } = await outcomes("supervised");
  assertEquals([code, failed, passed.length], [0, [], 19]);
  assertEquals(passed.filter((title) => / is |commit/.test(title)), [
    "db is retried",
    "worker is restarted",
    "tx fails in commit",
  ]);
});

Deno.test("testLifecycle warns, once, of a check that fails", async () => {
  const { code, stdout } = await outcomes("unwell");
  assertEquals([code, stdout.match(/warning: "Part": its check failed/g)?.length], [0, 1]);
});

Deno.test("testLifecycle covers the instances of Bean.per, and transactions", async () => {
  const { code, passed, failed, stdout } = await outcomes("tenants");
  assertEquals([code, failed, passed.length], [0, [], 13], stdout);
});

const CAUGHT_BY = {
  "a check that keeps its socket": ["a clean run", "stop and restart", "Part fails in release"],
  "a release that relies on commit": ["Part fails in commit"],
  "a file that is never registered": ["a clean run", "stop and restart", "Part fails in release"],
  "an interval that stop forgets": [
    "a clean run",
    "stop and restart",
    "Part fails in stop",
    "Part fails in release",
  ],
  "a release that relies on init": ["Part fails in init"],
  "a stop that frees what acquire made": ["stop and restart", "Part fails in init", "Part fails in start"],
  "a release that frees what start made": ["stop and restart"],
  "a start that works only once": ["stop and restart"],
  "a task that ignores its signal": [
    "a clean run",
    "stop and restart",
    "Part fails in stop",
    "Part fails in release",
  ],
  "a scoped bean that keeps its socket": [
    "a clean run",
    "stop and restart",
    "Part fails in init",
    "Part fails in release",
  ],
  "a database that only check can see": ["a clean run", "stop and restart", "Part fails in release"],
};
for (const [mistake, tests] of Object.entries(CAUGHT_BY)) {
  Deno.test(`testLifecycle catches ${mistake}`, async () => {
    const { code, failed } = await outcomes(mistake);
    assertEquals([code, failed], [1, tests]);
  });
}
