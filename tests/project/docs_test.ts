// Every `ts` block of the README, the docs and the JSDoc is a whole program. All are type-checked, and all are run
// but those marked `ts no-run`, which wait for a signal. The recipes need npm, and so have a check of their own.

import { existsSync, globSync } from "node:fs";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { assert, assertEquals } from "@std/assert";
import { App, Bean, Processor } from "@beanpole/core";
import { deno, project, tempDir, WITHOUT_CONFIG } from "../support/process.ts";

const cwd = fileURLToPath(project(""));
const read = (path: string) => Deno.readTextFileSync(new URL(project(path)));
const pages = globSync(["README.md", "docs/*.md"], { cwd });
const sources = globSync(["mod.ts", "lib/**/*.ts"], { cwd });

Deno.test("the code blocks", async (t) => {
  await using temp = await tempDir();
  const { dir } = temp;
  const blocks = [...pages, ...sources].flatMap((path) =>
    [...read(path).replace(/^ \*( |$)/gm, "").matchAll(/^```ts(.*)\n([^]*?)^```/gm)].map(
      ([, flags, code], index) => {
        const file = `${dir}/${path.replace(/\W/g, "_")}_${index + 1}.ts`;
        Deno.writeTextFileSync(file, code);
        return { name: `${path}, block ${index + 1}`, file, code, runs: !flags.includes("no-run") };
      },
    )
  );
  const succeeds = async (...args: string[]) => {
    const { code, stdout, stderr } = await deno(args).done;
    assertEquals(code, 0, stdout + stderr);
  };
  assert(
    blocks.some(({ name }) => name.startsWith("README")) && blocks.some(({ name }) => name.startsWith("lib")),
  );
  await t.step("type-check", () => succeeds("check", ...WITHOUT_CONFIG, ...blocks.map(({ file }) => file)));
  for (const { name, file, code } of blocks.filter(({ runs }) => runs)) {
    const command = /testLifecycle\(|Deno\.test\(/.test(code) ? "test" : "run";
    await t.step(name, () => succeeds(command, "-A", "--no-check", ...WITHOUT_CONFIG, file));
  }
});

const links = (page: string) =>
  [...read(page).matchAll(/\]\((?!https:)([^)]+)/g)].map(([, target]) => new URL(target, project(page)));

Deno.test("the docs link only to files and headings that exist", () => {
  for (const page of [...pages, ...globSync("docs/recipes/*.md", { cwd })]) {
    for (const link of links(page)) {
      assert(existsSync(link), `${page} links to ${link}`);
      if (!link.hash) continue;
      const anchors = [...Deno.readTextFileSync(link).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
        `#${heading.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-")}`
      );
      assert(anchors.includes(link.hash), `${page} links to ${link}`);
    }
  }
});

Deno.test("the README links only to what is published, so that its links work on JSR", () => {
  const published = JSON.parse(read("deno.json")).publish.include.map(project);
  const broken = links("README.md").filter(({ href }) =>
    !published.some((path: string) => href.startsWith(path))
  );
  assertEquals(broken, []);
});

Deno.test("the API's pages include one for each method of an app, a bean and a processor", async () => {
  await using temp = await tempDir();
  const { code, stderr } = await deno(["doc", "--html", `--output=${temp.dir}`, project("mod.ts")]).done;
  assertEquals(code, 0, stderr);
  await using app = await App.start([]);
  const members = { App: app, AppFunctions: App, Bean, Processor };
  const wanted = Object.entries(members).flatMap(([name, value]) =>
    Object.keys(value).map((member) => `${name}.${member}.html`)
  );
  const found = globSync("**/*.html", { cwd: temp.dir }).map((path) => basename(path));
  assertEquals(wanted.filter((page) => !found.includes(page)), []);
});
