// The rule that each case is held to, beside the runtime's own server.

import assert from "node:assert/strict";
import process from "node:process";
import { setImmediate as turn, setTimeout as sleep } from "node:timers/promises";
import { App } from "@beanpole/core";
import { ledger } from "./ledger.mjs";

/** A handler may go on for a few turns after it has answered. */
export async function handlerEnd() {
  for (let count = 0; count < 8; count++) await turn();
}

/** `serverFor(begin, seen)` makes the bean. Its handler awaits `begin`, and tells `seen` what it meets. */
async function ours(mode, serverFor, ask, resets) {
  const log = [];
  let closing;
  // As a real commit does, this one outlasts whatever the handler and its middleware have scheduled.
  const book = ledger({ commit: () => sleep(3).then(() => assert(mode !== "failing")) });
  const { tx } = book;
  async function begin() {
    await app.currentScope().resolve(tx);
    if (mode === "draining") closing = app.close();
    await turn();
  }
  const web = serverFor(begin, (line) => log.push(line));
  const app = await App.start([tx, web], { stopTimeout: 5000 });
  const answer = await ask(app.get(web).addr.port);
  await handlerEnd();
  await (closing ?? app.close());
  // This client does not say what it saw of an answer that was aborted.
  book.check(0, answer.whole && (answer.status < 400 || !resets) ? answer.status < 400 : undefined);
  return { answer, log, commits: Number(book.isStored(0)) };
}

const without = (answer, ...names) =>
  answer.whole
    ? {
      ...answer,
      headers: Object.fromEntries(Object.entries(answer.headers).filter(([name]) => !names.includes(name))),
    }
    : answer;

export async function compare(plain, serverFor, ask) {
  const succeeds = plain.answer.whole && plain.answer.status < 400;
  for (const mode of ["passing", "draining", "failing"]) {
    try {
      const { answer, log, commits } = await ours(mode, serverFor, ask, plain.resets);
      if (plain.resets) continue;
      assert.equal(
        commits,
        mode === "failing" ? 0 : plain.answer.whole ? Number(succeeds) : commits,
        "commits",
      );
      if (mode === "failing" && succeeds) {
        const cors = Object.entries(plain.answer.headers).filter(([name]) =>
          name.startsWith("access-control-")
        );
        const { status, headers, body } = without(
          answer,
          "content-length",
          "content-type",
          "connection",
          "vary",
        );
        assert.deepEqual({ status, headers }, { status: 500, headers: Object.fromEntries(cors) });
        assert.match(body, /^(Internal Server Error)?$/);
      } else if (mode !== "failing" || plain.answer.whole) {
        const ignored = mode === "draining" ? ["connection", "keep-alive"] : [];
        assert.deepEqual(without(answer, ...ignored), without(plain.answer, ...ignored));
        assert.deepEqual(log, plain.log);
      }
    } catch (error) {
      throw Object.assign(error, { message: `with the commit ${mode}: ${error.message}` });
    }
  }
}

let failed = 0;
let failCase;
// An error that would end a user's process fails the case that is running, and the other cases still run.
for (const event of ["uncaughtException", "unhandledRejection"]) {
  process.on(event, (error) => failCase(new Error(`the process would have ended: ${error?.stack}`)));
}

export async function attempt(title, run) {
  const stuck = new Promise((_, reject) => failCase = reject);
  const timer = setTimeout(failCase, 8000, new Error("it never ended"));
  await Promise.race([run(), stuck]).then(() => console.log(`ok ${title}`), (error) => {
    failed++;
    console.log(`FAILED ${title}\n${error.message}`);
  });
  clearTimeout(timer);
}

export const failures = () => failed;
