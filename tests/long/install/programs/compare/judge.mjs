// The rule that each case is held to, beside the runtime's own server.

import assert from "node:assert/strict";
import { setImmediate as turn, setTimeout as sleep } from "node:timers/promises";
import { App, Bean } from "@beanpole/core";

/** A handler may go on for a few turns after it has answered. */
export async function handlerEnd() {
  for (let count = 0; count < 8; count++) await turn();
}

/** `serverFor(begin, seen)` makes the bean. Its handler awaits `begin`, and tells `seen` what it meets. */
async function ours(mode, serverFor, ask) {
  const log = [];
  let [commits, open, closing] = [0, 0];
  const tx = Bean.define("tx", {
    lifetime: "scoped",
    acquire: () => open++,
    // As a real one does, it outlasts whatever the handler and its middleware have scheduled.
    commit: () => sleep(3).then(() => mode === "failing" ? Promise.reject(new Error("no")) : commits++),
    release: () => open--,
  });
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
  assert.equal(open, 0, "a scope was not released");
  return { answer, log, commits };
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
      const { answer, log, commits } = await ours(mode, serverFor, ask);
      assert(commits === 1 || !answer.whole || answer.status >= 400, "a success was sent with no commit");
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

export async function attempt(title, run) {
  let timer;
  const stuck = new Promise((_, reject) => timer = setTimeout(reject, 8000, new Error("it never ended")));
  await Promise.race([run(), stuck]).then(() => console.log(`ok ${title}`), (error) => {
    failed++;
    console.log(`FAILED ${title}\n${error.message}`);
  });
  clearTimeout(timer);
}

export const failures = () => failed;
