// Each fault is put to a chain of three parts, A <- B <- C, and the result is what was seen to happen.

import { setTimeout as sleep } from "node:timers/promises";
import { inspect } from "node:util";
import type { Booting, Part, Peer } from "./peers/peer.ts";

const PATIENCE = 1000;

const fail = (message: string) => () => Promise.reject(new Error(message));

async function observe(
  peer: Peer,
  changes: Record<string, Partial<Part>>,
  drive: (app: Booting, note: (error: unknown) => void) => Promise<string | void>,
) {
  const open = new Set<string>();
  const released = new Set<string>();
  const notes: string[] = [];
  const parts = ["A", "B", "C"].map((name, index): Part => {
    const { init = () => sleep(5), release = () => sleep(5), needs = index ? ["AB"[index - 1]] : [] } =
      changes[name] ?? {};
    return {
      name,
      needs,
      acquire: () => (open.add(name), {}),
      init,
      release(self) {
        if (!open.delete(name)) notes.push(`releases ${name} twice`);
        else if (index > 0 && released.has("AB"[index - 1])) notes.push("releases out of order");
        released.add(name);
        return release(self);
      },
    };
  });
  const errors: unknown[] = [];
  const note = (error: unknown) => void errors.push(error);
  const run = Promise.try(() => drive(peer.boot(parts, PATIENCE / 10), note)).catch(note);
  const remark = await Promise.race([run, sleep(PATIENCE, "never settles")]);
  await sleep(100);
  const text = inspect(errors, { depth: 6 });
  const thrown = Object.values(changes).flatMap((change) => Object.keys(change)).filter((step) =>
    step !== "needs"
  );
  const missed = thrown.filter((step) => !text.includes(`${step} broke`) && !text.includes("outlasted"));
  if (missed.length > 0 && remark !== "never settles") {
    notes.push(`the ${missed.join(" and ")} error is not thrown`);
  }
  if (changes.A?.needs && errors.length > 0) {
    notes.push(/cycl|circular/i.test(text) ? "names the cycle" : "an unrelated error");
  }
  return [open.size > 0 ? `leaks ${[...open].join(", ")}` : "no leak", ...new Set(notes), remark].filter(
    Boolean,
  ).join("; ");
}

/** A close is tried even after a failed boot, as a careful user would. */
const bootAndClose = (app: Booting, note: (error: unknown) => void) =>
  app.ready.catch(note).then(app.close).then(() => {}, note);

export const FAULTS: Record<string, (peer: Peer) => Promise<string>> = {
  "init throws": (peer) => observe(peer, { B: { init: fail("init broke") } }, bootAndClose),
  "release throws": (peer) => observe(peer, { B: { release: fail("release broke") } }, bootAndClose),
  "both throw": (peer) =>
    observe(peer, { B: { init: fail("init broke") }, A: { release: fail("release broke") } }, bootAndClose),
  "release hangs": (peer) => observe(peer, { B: { release: () => new Promise(() => {}) } }, bootAndClose),
  "close during boot": (peer) =>
    observe(peer, {}, async (app) => {
      const booted = app.ready.then(() => "boots to the end first", () => {});
      await sleep(1);
      await app.close();
      return await booted;
    }),
  "double close": (peer) =>
    observe(peer, {}, async (app) => {
      await app.ready;
      const began = performance.now();
      const first = app.close();
      const second = await app.close().then(
        () => performance.now() - began < 3 ? "the second returns early" : "",
        () => "the second rejects",
      );
      await first;
      return second;
    }),
  "a cycle": (peer) => observe(peer, { A: { needs: ["C"] } }, bootAndClose),
};
