// The README's three opening blocks, run as it says.

import { assertEquals, assertMatch } from "@std/assert";
import { freePort } from "../../examples/shop/dev/servers.ts";
import { project, spawn, tempDir, WITHOUT_CONFIG } from "../support/process.ts";

const readme = Deno.readTextFileSync(new URL(project("README.md")));
const [script, output, service, test] = [...readme.matchAll(/^```.*\n([^]*?)^```/gm)].map(([, code]) => code);

const deno = (cwd: string, command: string, file: string) =>
  spawn([Deno.execPath(), command, "-A", "--no-check", ...WITHOUT_CONFIG, file], { cwd });

Deno.test("the README's script prints what the README shows", async () => {
  await using temp = await tempDir();
  await Deno.writeTextFile(`${temp.dir}/main.ts`, script);
  const { code, stdout, stderr } = await deno(temp.dir, "run", "main.ts").done;
  assertEquals([code, stdout, stderr], [0, output, ""]);
});

Deno.test("the README's service answers, closes on Ctrl-C, and passes its line of testLifecycle", async () => {
  await using temp = await tempDir();
  const port = freePort();
  await Deno.writeTextFile(`${temp.dir}/main.ts`, service.replace("8000", `${port}, hostname: "127.0.0.1"`));
  await using running = deno(temp.dir, "run", "main.ts");
  await running.printed(/ready in/);
  assertMatch(await (await fetch(`http://127.0.0.1:${port}`)).text(), /"at":/);
  running.kill("SIGINT");
  assertEquals((await running.done).code, 0);

  const imports =
    `import { testLifecycle } from "@beanpole/core/testing"; import { db, web } from "./main.ts";`;
  await Deno.writeTextFile(`${temp.dir}/main_test.ts`, `${imports}\n${test}`);
  const { code, stdout } = await deno(temp.dir, "test", "main_test.ts").done;
  assertEquals(code, 0, stdout);
  assertMatch(stdout, /\b([5-9]|\d\d) passed/);
});
