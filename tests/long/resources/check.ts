// Each kind of object that holds something open, as a bean with no `release`, seen from outside its process. Linux only.
//   deno task test --unstable-net tests/long/resources/check.ts

import { cpSync, existsSync, globSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { delay } from "@std/async";
import { spawn, tempDir } from "../../support/process.ts";
import { DENO, npmProject, run } from "../support/project.ts";
import { certificate, peers } from "./peers.ts";
import * as table from "./programs/kinds.mjs";

const KINDS: Record<string, { proof?: string; warns?: RegExp }> = { ...table.WEB, ...table.DENO };
const SIZE = table.LINE.length * table.MESSAGES;

const project = await npmProject();
Deno.test.afterAll(() => project[Symbol.asyncDispose]());
cpSync(new URL("programs", import.meta.url), project.dir, { recursive: true });
const tls = await certificate(project.dir);
const RUNTIMES: Record<string, string[]> = {
  Deno: [DENO, "run", "-A", "--unstable-kv", "--unstable-net", "--unstable-webgpu"],
  ...Object.fromEntries(project.supported.map(([name, path]) => [name, [path]])),
};

Deno.test("the table has each type of `deno types` that has a method to end it", async () => {
  const { stdout } = await run(project.dir, [DENO, "types"]);
  const ends =
    /^ +(\[Symbol\.\w*ispose\]|close|terminate|cancel|abort|shutdown|destroy|disconnect|kill|stop|end)\??\(/m;
  const found = [
    ...stdout.matchAll(/^( *)(?:export |declare )?(?:class|interface) (\w+)[^]*?(?:^\1\}|\{\})/gm),
  ]
    .filter(([body]) => ends.test(body)).map(([, , name]) => name);
  const known = [
    ...Object.keys(KINDS).map((name) => name.split(" ")[0]),
    ...Object.values(table.HOLD_NOTHING).flat(),
  ];
  assert(found.length > 30, found.join());
  assertEquals(found.filter((name) => !known.includes(name)), []);
});

function orElse<T>(read: () => T, otherwise: T): T {
  try {
    return read();
  } catch {
    return otherwise;
  }
}

/** Runs the program up to the end of its app, and gives the means to look at what is left. */
async function launch(runtime: string[], ending: string, settings: { warned: boolean; release?: false }) {
  await using stack = new AsyncDisposableStack();
  const { dir } = stack.use(await tempDir());
  const { addresses, received, hungUp } = stack.use(peers(dir, tls));
  const argument = JSON.stringify({ ...settings, ...addresses, ...tls, ending, dir });
  const program = stack.use(
    spawn([...runtime, "program.mjs", argument], { cwd: project.dir, stdin: "null" }),
  );
  if (ending.startsWith("SIGINT")) await program.printed(/^running/m).then(() => program.kill("SIGINT"));
  const isHeld = ending !== "SIGINT and the exit";
  await (isHeld ? program.printed(/^held/m) : program.done);
  const notes: Record<string, { file: string; note: string }> = JSON.parse(
    (await program.printed(/^notes (.*)\n/m))[1],
  );

  const proc = `/proc/${program.pid}`;
  const read = (path: string) => orElse(() => readFileSync(path, "utf8"), "");
  const links = () => globSync(`${proc}/fd/*`).map((path) => orElse(() => readlinkSync(path), ""));
  const sockets = () =>
    (read("/proc/net/tcp") + read("/proc/net/udp")).split("\n").map((row) => row.trim().split(/ +/));
  const PROOFS: Record<string, (name: string, facts: typeof notes[string]) => boolean> = {
    delivered: (name) => received.get(name) === SIZE && hungUp.has(name),
    "hung up": (name) => hungUp.has(name) || !isHeld,
    file: (_, { file }) => statSync(file).size === SIZE && !links().includes(file),
    archive: (_, { file }) => orElse(() => gunzipSync(readFileSync(file)).length, 0) === SIZE,
    child: (_, { note }) => !existsSync(`/proc/${note}`),
    descriptor: (_, { note }) => !links().includes(note),
    library: () => !read(`${proc}/maps`).includes("libz.so"),
    watch: (_, { file }) =>
      !globSync(`${proc}/fdinfo/*`).some((path) =>
        read(path).includes(` ino:${statSync(file).ino.toString(16)} `)
      ),
    port: (_, { note }) =>
      !sockets().some((row) =>
        parseInt(row[1]?.split(":")[1], 16) === +note && links().includes(`socket:[${row[9]}]`)
      ),
    "says so": (name) => program.text.stdout.includes(`freed ${name}\n`) || !isHeld,
    "stays open": () => !isHeld || [0, 1, 2].every((fd) => existsSync(`${proc}/fd/${fd}`)),
  };
  const provable = Object.keys(notes).filter((name) => KINDS[name].proof! in PROOFS);
  const unproven = () => provable.filter((name) => !PROOFS[KINDS[name].proof!](name, notes[name]));
  const owner = stack.move();
  return { program, isHeld, notes, provable, unproven, [Symbol.asyncDispose]: () => owner.disposeAsync() };
}

for (const [name, runtime] of Object.entries(RUNTIMES)) {
  for (const ending of ["a close", "a failed init", "SIGINT", "SIGINT and the exit"]) {
    Deno.test(`on ${name}, after ${ending}, each kind is freed and its data has arrived`, async () => {
      await using left = await launch(runtime, ending, { warned: false });
      // A child and its output must be done at once. A peer hears a moment later.
      assertEquals(left.unproven().filter((name) => /child|archive/.test(KINDS[name].proof!)), []);
      for (let tries = 0; tries < 400 && left.unproven().length > 0; tries++) await delay(50);
      assertEquals(left.unproven(), []);
      if (left.isHeld) left.program.kill("SIGHUP");
      // This wait is the proof for the kinds that would keep the process alive.
      const patience = setTimeout(() => left.program.kill("SIGKILL"), 30_000);
      const { code, stderr } = await left.program.done.finally(() => clearTimeout(patience));
      assertEquals([code, stderr.match(/^beanpole warning.*/gm)], [0, null], stderr);
    });

    if (ending === "SIGINT") continue;
    Deno.test(`on ${name}, after ${ending}, each other kind has a warning that says what to write`, async () => {
      await using left = await launch(runtime, ending, { warned: true });
      if (left.isHeld) left.program.kill("SIGKILL");
      const { stderr } = await left.program.done;
      for (const name of Object.keys(left.notes)) {
        assertMatch(
          stderr.match(`beanpole warning: "${name}": .*`)?.[0] ?? `${name}: ${stderr}`,
          KINDS[name].warns!,
        );
      }
    });
  }
}

Deno.test("the control: with release: false, the proofs fail", async () => {
  await using left = await launch(RUNTIMES.Deno, "a close", { warned: false, release: false });
  const unproven = left.unproven();
  for (const name of left.provable.filter((name) => KINDS[name].proof === "child")) {
    Deno.kill(+left.notes[name].note, "SIGKILL");
  }
  assertEquals(unproven, left.provable.filter((name) => KINDS[name].proof !== "stays open"));
});
