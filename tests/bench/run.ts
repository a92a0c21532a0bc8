// `deno task bench [cold|warm|timed|scopes|http|types|faults]...` prints the tables of docs/performance.md.

import { modular } from "../support/modular.ts";
import { deno, project, tempDir } from "../support/process.ts";
import { FAULTS } from "./faults.ts";
import { GROWTH } from "./growth.ts";
import { median } from "./stats.ts";

const PEERS = { beanpole: "Beanpole", effect: "Effect layers", nest: "NestJS", awilix: "awilix" };
type Name = keyof typeof PEERS;
type Results = Record<Name, Record<string, number>>;
const NAMES = Object.keys(PEERS) as Name[];
const CONFIG = ["--config", "tests/bench/deno.json"];

const spawn = (file: string, ...args: string[]) =>
  deno(["run", "-A", "--v8-flags=--expose-gc", ...CONFIG, project(`tests/bench/${file}`), ...args]);

async function result(file: string, ...args: string[]) {
  const { code, stdout, stderr } = await spawn(file, ...args).done;
  if (code !== 0) throw new Error(`Cannot run ${args.join(" ")}:\n${stderr}`);
  return JSON.parse(stdout);
}

/** The median of each figure over some processes. The containers take turns, so a slow spell falls on all. */
async function each(rounds: number, file: string, args: string[] = [], names = NAMES) {
  const runs = new Map(names.map((name) => [name, [] as Record<string, number>[]]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, list] of runs) list.push(await result(file, name, ...args));
  }
  const medians = (list: Record<string, number>[]) =>
    Object.fromEntries(Object.keys(list[0]).map((key) => [key, median(list.map((run) => run[key]))]));
  return Object.fromEntries([...runs].map(([name, list]) => [name, medians(list)])) as Results;
}

const figure = (value: number) => Number(value.toPrecision(3)).toLocaleString("en");
const row = (...cells: string[]) => console.log(`| ${cells.join(" | ")} |`);
const header = (...cells: string[]) => (console.log(), row(...cells), row(...cells.map(() => "---")));
const show = (label: string, results: Results, field: string, unit: string) =>
  row(label, ...NAMES.map((name) => results[name] ? figure(results[name][field]) + unit : ""));

type Server = ReturnType<typeof spawn>;

async function requestRate(server: Server) {
  const [, port] = await server.printed(/port (\d+)\n/);
  const args = ["-t1", "-c32", "-d1s", `http://127.0.0.1:${port}/`];
  const text = new TextDecoder().decode((await new Deno.Command("wrk", { args }).output()).stdout);
  if (/Non-2xx|Socket errors/.test(text)) throw new Error(`Cannot count failed requests:\n${text}`);
  return Number(text.match(/Requests\/sec:\s+([\d.]+)/)![1]);
}

async function checkTally(server: Server, kind: string) {
  server.kill("SIGTERM");
  const { stdout } = await server.done;
  const { served, acquired, committed, released } = JSON.parse(stdout.match(/{.*}/)![0]);
  const isWhole = acquired === served * 3 && released === acquired && (served > 0 || kind === "empty") &&
    committed === (kind === "commit" ? served : 0);
  if (!isWhole) throw new Error(`Cannot count a server that skipped work: ${stdout}`);
}

const REQUESTS = {
  empty: "No scoped bean, against `Deno.serve` alone",
  scoped: "Three scoped beans",
  commit: "The same through a provider, with a `commit`",
  node: "Three scoped beans on `node:http`",
};

const SECTIONS: Record<string, () => Promise<void>> = {
  async cold() {
    header("A new process", ...Object.values(PEERS));
    const results = await each(31, "cold.ts");
    show("Define, boot and close 100", results, "work", " ms");
    show("The same with its imports", results, "total", " ms");
  },

  async warm() {
    header("A warm process", ...Object.values(PEERS));
    for (const size of [1000, 10_000]) {
      const label = `Define, boot and close ${figure(size)}`;
      const rounds = size > 1000 ? 1 : 3;
      const results = await each(rounds, "work.ts", ["cycle", String(size)]);
      show(label, results, "total", " ms");
      show(
        "The same after a full collection",
        await each(rounds, "work.ts", ["collected", String(size)]),
        "total",
        " ms",
      );
      if (size > 1000) show("Heap for each of them", results, "bytes", " B");
    }
  },

  async timed() {
    header("100 slow beans", ...Object.values(PEERS));
    const results = await each(1, "work.ts", ["timed"]);
    show("Boot, against the critical path", results, "boot", "x");
    show("Close, against the critical path", results, "close", "x");
  },

  async scopes() {
    header("Scopes", ...Object.values(PEERS));
    for (const [size, disposers] of [[100, "sync"], [100, "async"], [10_000, "async"]] as const) {
      const results = await each(3, "work.ts", ["scopes", `${size} ${disposers}`], [
        "beanpole",
        "effect",
        "awilix",
      ]);
      show(`App of ${figure(size)}, ${disposers} release`, results, "rate", "/s");
    }
  },

  async http() {
    header("Requests", "Beanpole", "awilix", "Ratio");
    for (const [kind, label] of Object.entries(REQUESTS)) {
      await using ours = spawn("servers/beanpole.ts", kind);
      await using theirs = spawn("servers/awilix.ts", kind);
      const pairs: number[][] = [];
      for (let round = 0; round < 13; round++) {
        pairs.push([await requestRate(ours), await requestRate(theirs)]);
      }
      for (const server of [ours, theirs]) await checkTally(server, kind);
      const warm = pairs.slice(2);
      const rates = [0, 1].map((side) => `${figure(median(warm.map((pair) => pair[side])))}/s`);
      row(label, ...rates, `${median(warm.map(([a, b]) => a / b)).toFixed(2)}x`);
    }
  },

  async growth() {
    header("Growth", "N", "At N", "At ten times N");
    for (const [index, [label, size, unit]] of GROWTH.entries()) {
      const at = async (size: number) =>
        figure(await result("growth.ts", String(index), String(size))) + unit;
      row(label, figure(size), await at(size), await at(size * 10));
    }
  },

  async types() {
    header("`deno check`", "Time");
    await using temp = await tempDir();
    for (const [size, modules] of [[10, 1], [1000, 50]]) {
      const file = `${temp.dir}/app${size}.ts`;
      await Deno.writeTextFile(
        file,
        `import { App, Bean } from "@beanpole/core";${modular(size, modules, 7)}`,
      );
      const began = performance.now();
      const { stderr } = await deno(["check", ...CONFIG, file]).done;
      if (!stderr.includes(`Named<"b7"`)) {
        throw new Error(`Cannot time a check that misses the fault:\n${stderr}`);
      }
      row(`${figure(size)} beans`, `${figure((performance.now() - began) / 1000)} s`);
    }
  },

  async faults() {
    header("Fault", ...Object.values(PEERS));
    for (const fault of Object.keys(FAULTS)) {
      const cells: string[] = [];
      for (const name of NAMES) cells.push(await result("work.ts", name, "fault", fault));
      row(fault, ...cells);
    }
  },
};

for (const section of Deno.args.length > 0 ? Deno.args : Object.keys(SECTIONS)) await SECTIONS[section]();
