// `deno task bench [runs] [real|trivial|boot|script|tenants|growth|faults]...` prints the tables of docs/performance.md. Each
// figure is the median of five whole runs, or of as many as are asked for, with their range.

import { deno, project } from "../support/process.ts";
import { FAULTS } from "./faults.ts";
import { GROWTH } from "./growth.ts";
import { realRoute, sideBySide } from "./requests.ts";
import { scripts } from "./script.ts";
import { median } from "./stats.ts";

const PEERS = { beanpole: "Beanpole", effect: "Effect layers", nest: "NestJS", awilix: "awilix" };
const NAMES = Object.keys(PEERS);
const RUN = ["run", "-A", "--v8-flags=--expose-gc", "--config", "tests/bench/deno.json"];

type Cell = string | [value: number, unit: string];
/** The first row is the heading. */
type Table = Cell[][];

async function result(file: string, ...args: string[]) {
  const { code, stdout, stderr } = await deno([...RUN, project(`tests/bench/${file}`), ...args]).done;
  if (code !== 0) throw new Error(`Cannot run ${file} ${args.join(" ")}:\n${stderr}`);
  return JSON.parse(stdout);
}

/** A field's median over some processes of each container. They take turns, so a slow spell falls on all. */
async function each(rounds: number, file: string, ...args: string[]) {
  const runs = NAMES.map((): Record<string, number>[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, name] of NAMES.entries()) runs[index].push(await result(file, name, ...args));
  }
  return (field: string, unit: string) =>
    runs.map((list): Cell => [median(list.map((run) => run[field])), unit]);
}

const rates = ([ours, theirs, ratio]: number[]): Cell[] => [[ours, "/s"], [theirs, "/s"], [ratio, "x"]];

await using cleanup = new AsyncDisposableStack();
let route: Awaited<ReturnType<typeof realRoute>> | undefined;
let script: Awaited<ReturnType<typeof scripts>> | undefined;

const SECTIONS: Record<string, () => Promise<Table>> = {
  async real() {
    const { node, options } = route ??= await realRoute(cleanup);
    const onDeno = [["by_hand.mjs"], ["beanpole.mjs", "transaction"], ["beanpole.mjs", "hook"]];
    const [transaction, hook] = await sideBySide(
      onDeno.map((args) => [Deno.execPath(), "run", "-A", ...args]),
      options,
    );
    const [guard] = await sideBySide(
      [["unguarded"], []].map((
        args,
      ) => [Deno.execPath(), "run", "-A", "beanpole.mjs", "transaction", ...args]),
      options,
    );
    const [fastify] = await sideBySide([[node, "nest.mjs"], [node, "beanpole.mjs", "fastify"]], options);
    return [
      ["A real route", "Beanpole", "The other", "Ratio"],
      ["`Bean.transaction`, against no container", ...rates(transaction)],
      ["A `commit` hook, against no container", ...rates(hook)],
      ["`Bean.transaction`, against NestJS, both on Node and Fastify", ...rates(fastify)],
      ["`Bean.transaction` with `guardPg`, against the same without it", ...rates(guard)],
    ];
  },

  async trivial() {
    const server = (name: string) => [Deno.execPath(), ...RUN, project(`tests/bench/servers/${name}.ts`)];
    const [figures] = await sideBySide([server("awilix"), server("beanpole")]);
    return [["Hooks that do nothing", "Beanpole", "awilix", "Ratio"], [
      "A provider and a `commit`",
      ...rates(figures),
    ]];
  },

  async boot() {
    const [cold, timed] = [await each(11, "cold.ts"), await each(1, "work.ts", "timed")];
    const [[ours], [theirs]] = cold("total", "") as [number, string][];
    return [
      ["100 beans", ...Object.values(PEERS)],
      ["A new process imports, boots and closes", ...cold("total", " ms")],
      ["The same, against Effect layers", [ours / theirs, "x"], "", "", ""],
      ["The same without its imports", ...cold("work", " ms")],
      ["Slow hooks: boot, against the critical path", ...timed("boot", "x")],
      ["Slow hooks: close, against the critical path", ...timed("close", "x")],
    ];
  },

  async script() {
    const { runtimes, compare } = script ??= await scripts(cleanup);
    const table: Table = [["A script of two beans, from the tarball", "Beanpole", "Effect layers", "Ratio"]];
    for (const [name, command] of Object.entries(runtimes)) {
      const [ours, theirs, ratio] = await compare(command);
      table.push([`On ${name}`, [ours, " ms"], [theirs, " ms"], [ratio, "x"]]);
    }
    return table;
  },

  async tenants() {
    const { most, growth, ratio } = await result("tenants.ts");
    return [
      ["10,000 tenants through `max: 100`", "Measured"],
      ["The most that were open at once", [most, ""]],
      ["The heap's growth from the 2,000th to the last", [growth, " kB"]],
      ["A scope with a tenant that is open, against one with a plain scoped bean", [ratio, "x"]],
    ];
  },

  async growth() {
    const table: Table = [["Growth", "N", "At N", "At ten times N"]];
    for (const [index, [label, size, unit]] of GROWTH.entries()) {
      const at = async (
        size: number,
      ): Promise<Cell> => [await result("growth.ts", String(index), String(size)), unit];
      table.push([label, size.toLocaleString("en"), await at(size), await at(size * 10)]);
    }
    return table;
  },

  async faults() {
    const table: Table = [["Fault", ...Object.values(PEERS)]];
    for (const fault of Object.keys(FAULTS)) {
      const row: Cell[] = [fault];
      for (const name of NAMES) row.push(await result("work.ts", name, "fault", fault));
      table.push(row);
    }
    return table;
  },
};

function summary(cells: Cell[]): string {
  if (typeof cells[0] === "string") return [...new Set(cells)].join(", or ");
  const [[, unit]] = cells;
  const values = cells.map(([value]) => value as number);
  const figure = (value: number) =>
    unit === "x" ? value.toFixed(2) : Number(value.toPrecision(3)).toLocaleString("en");
  return `${figure(median(values))}${unit} (${figure(Math.min(...values))} to ${
    figure(Math.max(...values))
  })`;
}

const runs = Number(Deno.args[0]) || 5;
const chosen = Object.keys(SECTIONS).filter((name) => Deno.args.includes(name));
const results = new Map(
  (chosen.length > 0 ? chosen : Object.keys(SECTIONS)).map((name) => [name, [] as Table[]]),
);
for (let run = 0; run < runs; run++) {
  for (const [name, tables] of results) {
    if (run === 0 || name !== "faults") tables.push(await SECTIONS[name]());
  }
}
for (const tables of results.values()) {
  const rows = tables[0].map((row, y) => row.map((_, x) => summary(tables.map((table) => table[y][x]))));
  rows.splice(1, 0, rows[0].map(() => "---"));
  console.log(`${rows.map((cells) => `| ${cells.join(" | ")} |`).join("\n")}\n`);
}
