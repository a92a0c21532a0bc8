// The rules of docs/code.md, held against the source.

import { globSync } from "node:fs";
import { posix } from "node:path";
import { fileURLToPath } from "node:url";
import { assert, assertEquals } from "@std/assert";
import { APP_STATES } from "../../lib/container/app.ts";
import { INSTANCE_STATES } from "../../lib/container/instance.ts";
import { OUTCOME_STATES } from "../../lib/container/outcome.ts";
import { SCOPE_STATES } from "../../lib/container/scope.ts";
import { ANSWER_STATES } from "../../lib/node/state.ts";
import { project } from "../support/process.ts";

const CORE = [
  "kernel",
  "errors",
  "types",
  "bean",
  "graph",
  "container",
  "steps",
  "lifecycle",
  "features",
  "app",
];
const read = (path: string) => Deno.readTextFileSync(new URL(project(path)));
const files = new Map(
  globSync("**/*.ts", { cwd: fileURLToPath(project("lib")) }).map((path) => {
    const code = read(`lib/${path}`).replace(/\/\*[^]*?\*\/|\/\/.*/g, "");
    const specifiers = [...code.matchAll(/ from "(.*)";/g)].map(([, from]) => from);
    const imports = specifiers.filter((from) => from[0] === ".").map((from) => posix.join(path, "..", from));
    const values = [...code.matchAll(/^(?:import|export) (?!type )[^;]*? from "(\..*)";/gm)];
    return [path, {
      code,
      specifiers,
      imports,
      loads: values.map(([, from]) => posix.join(path, "..", from)),
    }];
  }),
);
const room = (path: string) => path.split("/")[0];
const feature = (path: string) => path.split("/")[1];

function mayImport(from: string, to: string) {
  if (room(from) === "features" && room(to) === "features") return feature(from) === feature(to);
  if (room(from) === room(to)) return true;
  if (CORE.includes(room(from))) return CORE.slice(0, CORE.indexOf(room(from))).includes(room(to));
  if (room(from) === "http" && room(to) === "fetch") return true;
  return ["errors", "types", "bean", "server"].includes(room(to)) || to === "app/internal.ts";
}

Deno.test("imports run one way, those of types too, features do not know one another, and the edges use the front door", () => {
  assert(files.size > 50);
  for (const [path, { imports }] of files) {
    assertEquals(imports.filter((to) => !mayImport(path, to)), [], path);
  }
});

Deno.test("there is no circle of imports, types aside", () => {
  const done = new Set<string>();
  const visit = (path: string, trail: string[]) => {
    const circle = trail.includes(path) ? trail.slice(trail.indexOf(path)) : [];
    assertEquals(circle, []);
    if (circle.length > 0 || done.has(path)) return;
    for (const next of files.get(path)!.loads) visit(next, [...trail, path]);
    done.add(path);
  };
  for (const path of files.keys()) visit(path, []);
});

Deno.test("the library imports Effect and the runtime alone, and only two edges call Deno", () => {
  for (const [path, { code, specifiers }] of files) {
    assertEquals(specifiers.filter((from) => !/^(\.|effect\/|node:)/.test(from)), [], path);
    assert(["http", "testing"].includes(room(path)) || !/\bDeno\.[a-z]/.test(code), `${path} calls Deno`);
  }
});

Deno.test("the kernel has no word for beans, apps or containers, and no folder has more than a dozen files", () => {
  for (const [path, { code }] of files) {
    assert(room(path) !== "kernel" || !/\b(bean|app|container|instance)s?\b/i.test(code), path);
  }
  for (const [folder, paths] of Map.groupBy(files.keys(), posix.dirname)) assert(paths.length <= 12, folder);
});

Deno.test("docs/code.md draws each state machine as it is", () => {
  const drawn = [...read("docs/code.md").matchAll(/^stateDiagram-v2\n([^`]*)/gm)].map(([, arrows]) =>
    arrows.trim().split(/\n\s*/).sort()
  );
  const arrows = (machine: Record<string, readonly string[]>) =>
    Object.entries(machine).flatMap(([from, next]) => next.map((to) => `${from} --> ${to}`)).sort();
  assertEquals(drawn, [APP_STATES, SCOPE_STATES, OUTCOME_STATES, INSTANCE_STATES, ANSWER_STATES].map(arrows));
});
