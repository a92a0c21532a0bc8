import { assert, assertEquals } from "@std/assert";
import { deno, tempDir } from "./process.ts";

/** Type-checks all the programs in one run of the compiler, and gives the error messages of each program. */
async function compileAll(programs: string[]): Promise<string[][]> {
  await using temp = await tempDir();
  const files = programs.map((_, index) => `${temp.dir}/program_${index}.ts`);
  for (const [index, file] of files.entries()) await Deno.writeTextFile(file, programs[index]);
  const { code, stderr } = await deno(["check", "--config", "deno.json", ...files]).done;

  const messages = stderr.replace(/^(Found \d+ errors|error: Type checking failed)[^]*/m, "")
    .split(/^(?=TS\d+ \[ERROR\])/m).filter((text) => text.startsWith("TS"));
  assertEquals(code, messages.length > 0 ? 1 : 0, stderr);
  const errors = programs.map((): string[] => []);
  for (const message of messages) {
    const index = /^ {4}at .*\/program_(\d+)\.ts:/m.exec(message)?.[1];
    assert(index, `An error outside the programs: ${message}`);
    errors[Number(index)].push(message);
  }
  return errors;
}

/**
 * Gives a function that declares a test of the compiler's errors for `prelude + source`. By default the test expects
 * no error. Starting the compiler takes seconds, so the first test that runs compiles the programs of all the tests.
 */
export function typeTests(prelude: string) {
  const programs: string[] = [];
  let compiled: Promise<string[][]> | undefined;
  return (name: string, source: string, check = (errors: string[]) => assertEquals(errors, [])) => {
    const index = programs.push(prelude + source) - 1;
    Deno.test(name, async () => check((await (compiled ??= compileAll(programs)))[index]));
  };
}
