// `deno task bench [boot|timed|scopes|http|import|faults]...` prints the tables of docs/performance.md.

import { deno, project } from "../support/process.ts";
import { FAULTS } from "./faults.ts";
import { median } from "./stats.ts";

const PEERS = { beanpole: "Beanpole", effect: "Effect layers", nest: "NestJS", awilix: "awilix" };
type Name = keyof typeof PEERS;
const NAMES = Object.keys(PEERS) as Name[];

const spawn = (file: string, ...args: string[]) =>
  deno([
    "run",
    "-A",
    "--v8-flags=--expose-gc",
    "--config",
    "tests/bench/deno.json",
    project(`tests/bench/${file}`),
    ...args,
  ]);

async function result(file: string, ...args: string[]) {
  const { code, stdout, stderr } = await spawn(file, ...args).done;
  if (code !== 0) throw new Error(`Cannot run ${args.join(" ")}:\n${stderr}`);
  return JSON.parse(stdout);
}

async function each(work: string, argument = "", names = NAMES) {
  const results = {} as Record<Name, Record<string, number>>;
  for (const name of names) results[name] = await result("work.ts", name, work, argument);
  return results;
}

const figure = (value: number) => Number(value.toPrecision(3)).toLocaleString("en");
const row = (...cells: string[]) => console.log(`| ${cells.join(" | ")} |`);
const header = (...cells: string[]) => (console.log(), row(...cells), row(...cells.map(() => "---")));
const show = (label: string, results: Record<Name, Record<string, number>>, field: string, unit: string) =>
  row(label, ...NAMES.map((name) => results[name] ? figure(results[name][field]) + unit : ""));

const targets: string[][] = [];
function target(what: string, value: number, bound: "at least" | "at most", limit: number) {
  const met = bound === "at least" ? value >= limit : value <= limit;
  targets.push([what, figure(value), `${bound} ${figure(limit)}`, met ? "met" : "missed"]);
}

const SECTIONS: Record<string, () => Promise<void>> = {
  async boot() {
    const [small, large] = [await each("cycle", "1000"), await each("cycle", "10000")];
    show("Define, boot and close 1,000", small, "total", " ms");
    show("Define, boot and close 10,000", large, "total", " ms");
    show("Heap for each of 10,000", large, "bytes", " B");
    for (const [size, times, least] of [["1,000", small, 3], ["10,000", large, 5]] as const) {
      for (const name of ["effect", "nest"] as const) {
        target(
          `${size}: times faster than ${PEERS[name]}`,
          times[name].total / times.beanpole.total,
          "at least",
          least,
        );
      }
    }
    target("10,000: time against awilix", large.beanpole.total / large.awilix.total, "at most", 2);
    target("10,000: time against 1,000", large.beanpole.total / small.beanpole.total, "at most", 20);
    target("Bytes for each running bean", large.beanpole.bytes, "at most", 5000);
  },

  async timed() {
    const results = await each("timed");
    for (const way of ["boot", "close"]) {
      show(`100 slow beans: ${way} against the critical path`, results, way, "x");
      target(`Slow beans: ${way} against the critical path`, results.beanpole[way], "at most", 1.1);
    }
  },

  async scopes() {
    for (const [size, disposers] of [[100, "sync"], [100, "async"], [10_000, "async"]]) {
      const results = await each("scopes", `${size} ${disposers}`, ["beanpole", "effect", "awilix"]);
      const label = `Scopes, ${disposers} release, app of ${size.toLocaleString("en")}`;
      show(label, results, "rate", "/s");
      target(`${label}: rate against awilix`, results.beanpole.rate / results.awilix.rate, "at least", 0.5);
    }
  },

  async http() {
    await using bare = spawn("server.ts", "bare");
    await using ours = spawn("server.ts", "serve");
    const rate = async (server: typeof bare) => {
      const [, port] = await server.printed(/port (\d+)\n/);
      const { stdout } = await new Deno.Command("wrk", {
        args: ["-t1", "-c32", "-d2s", `http://127.0.0.1:${port}/`],
      }).output();
      const text = new TextDecoder().decode(stdout);
      if (/Non-2xx|Socket errors/.test(text)) throw new Error(`Cannot count failed requests:\n${text}`);
      return Number(text.match(/Requests\/sec:\s+([\d.]+)/)![1]);
    };
    const pairs: number[][] = [];
    for (let round = 0; round < 8; round++) pairs.push([await rate(ours), await rate(bare)]);
    const [served, baseline] = [0, 1].map((side) => figure(median(pairs.slice(1).map((pair) => pair[side]))));
    target(
      `\`serve\` (${served}/s) against \`Deno.serve\` (${baseline}/s)`,
      median(pairs.slice(1).map(([a, b]) => a / b)),
      "at least",
      0.85,
    );
  },

  async import() {
    const effect = ["Effect", "Layer", "Context", "Scope"].map((name) => `effect/${name}`);
    const pairs: number[][] = [];
    for (let round = 0; round < 22; round++) {
      pairs.push([await result("import.ts", "@beanpole/core"), await result("import.ts", ...effect)]);
    }
    const [ours, theirs] = [0, 1].map((side) => median(pairs.slice(1).map((pair) => pair[side])));
    target(
      `Import (${figure(ours)} ms) against four of Effect's modules (${figure(theirs)} ms)`,
      ours / theirs,
      "at most",
      1.25,
    );
  },

  async faults() {
    header("Fault", ...Object.values(PEERS));
    for (const fault of Object.keys(FAULTS)) {
      row(fault, ...Object.values(await each("fault", fault)).map(String));
    }
  },
};

header("Work", ...Object.values(PEERS));
for (const section of Deno.args.length > 0 ? Deno.args : Object.keys(SECTIONS)) await SECTIONS[section]();
header("Target", "Measured", "Bound", "Result");
for (const cells of targets) row(...cells);
