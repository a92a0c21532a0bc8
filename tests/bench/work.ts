// One piece of work on one container, in a process of its own. It prints its result as JSON.
//   work.ts <peer> <work> <argument>

import { setTimeout as sleep } from "node:timers/promises";
import { FAULTS } from "./faults.ts";
import { graph, HOOKS, verify } from "./parts.ts";
import type { Part, Peer } from "./peers/peer.ts";
import { median } from "./stats.ts";

const [name, work, argument] = Deno.args;
const peer: Peer = (await import(`./peers/${name}.ts`)).default;

/** The median of each of `run`'s figures, after a warm-up. */
async function repeat(warmUps: number, times: number, run: () => Promise<Record<string, number>>) {
  const results: Record<string, number>[] = [];
  for (let index = 0; index < warmUps + times; index++) results.push(await run());
  return Object.fromEntries(
    Object.keys(results[0]).map((key) => [key, median(results.slice(warmUps).map((each) => each[key]))]),
  );
}

async function cycle(parts: Part[]) {
  const began = performance.now();
  const app = peer.boot(parts);
  await app.ready;
  const booted = performance.now();
  await app.close();
  const closed = performance.now();
  verify(parts.length);
  await sleep(0);
  return { boot: booted - began, close: closed - booted };
}

const WORK: Record<string, () => Promise<unknown>> = {
  async timed() {
    const time = (index: number, salt: number) => 1 + (index * 37 + salt) * (index + 11) % 20;
    const parts = graph(100).map((part, index) => ({
      ...part,
      up: time(index, 0),
      down: time(index, 5),
      init: () => sleep(time(index, 0)),
      release: () => sleep(time(index, 5)).then(HOOKS.release),
    }));
    const longest = (way: "up" | "down") => {
      const ends = new Map<string, number>();
      for (const part of parts) {
        ends.set(
          part.name,
          part[way] + Math.max(0, ...part.needs.map((need) => ends.get(need)!)),
        );
      }
      return Math.max(...ends.values());
    };
    const { boot, close } = await repeat(1, 5, () => cycle(parts));
    return { boot: boot / longest("up"), close: close / longest("down") };
  },

  fault: () => FAULTS[argument](peer),
};

console.log(JSON.stringify(await WORK[work]()));
Deno.exit();
