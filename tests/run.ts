// `deno task test`: the suite on the real @std if Deno has it cached, and on stand-ins if not. Arguments go to
// `deno test`. With no argument, the test files run side by side.

import config from "../deno.json" with { type: "json" };
import { STAND_INS } from "./support/process.ts";

const probe = new Deno.Command(Deno.execPath(), {
  args: ["run", "--cached-only", "--no-lock", "-"],
  stdin: "piped",
  stdout: "null",
  stderr: "null",
}).spawn();
const { "@std/assert": assert, "@std/async": async } = config.imports;
await ReadableStream.from([new TextEncoder().encode(`import "${assert}"; import "${async}";`)]).pipeTo(
  probe.stdin,
);

const flags = ["test", "-A"];
if (Deno.args.length === 0) flags.push("--parallel");
if (!(await probe.status).success) {
  console.error("@std is not in Deno's cache, so the tests use the stand-ins in tests/std.");
  flags.push(STAND_INS);
}
const { code } = await new Deno.Command(Deno.execPath(), { args: [...flags, ...Deno.args] }).spawn().status;
Deno.exit(code);
