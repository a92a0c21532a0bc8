// Drawn rounds against one host, each judged by its ledger and beside the bare host. It needs a Node that has zstd.
//   run.mjs <rounds> <seed> workerd
//   run.mjs <rounds> <seed> <the command that runs host.mjs>
// With RELEASED_API=1 it draws neither `onError` nor `setRollbackOnly`, so that it can judge version 0.1.0.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import http from "node:http";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import zlib from "node:zlib";
import { dice } from "../serve_node/draw.mjs";
import { query, send } from "./client.mjs";
import { drawRound } from "./draw.mjs";
import { brokenRules } from "./judge.mjs";
import { BIG } from "./responses.mjs";

const [rounds, seed, ...command] = process.argv.slice(2);
const name = command.at(-1);
const isDeno = name === "serve" || name === "Deno.serve";
const can = {
  upgrade: isDeno,
  // @hono/node-server leaves a connection open for ever if a body fails while it waits behind another answer.
  breakQueuedBody: !name.startsWith("hono"),
  // If a client leaves while pipelined requests wait, workerd may drop a stream with no sign that code could see.
  leavePipeline: name !== "workerd",
  useBun: name === "Bun.serve",
  callItself: name !== "serve",
  // Bun 1.4 closes a connection on which a second request arrives before the first has been answered.
  pipeline: !command[0].includes("bun-oldest"),
  // workerd ends a body that has failed as if it were complete.
  breakBody: name !== "workerd",
  // workerd never closes an app, and does not let one request end the streams of another.
  stop: name !== "workerd",
  seeHangUp: isDeno ? command.includes("--unstable-no-legacy-abort") : name !== "workerd",
  newFaults: process.env.RELEASED_API ? [] : ["rollback only"],
};

const ENCODED = {
  identity: BIG,
  gzip: zlib.gzipSync(BIG),
  deflate: zlib.deflateSync(BIG),
  br: zlib.brotliCompressSync(BIG),
  zstd: zlib.zstdCompressSync(BIG),
};
const upstream = http.createServer(async ({ url }, response) => {
  const [, encoding, pace] = url.split("/");
  const body = ENCODED[encoding];
  response.setHeader("content-type", "text/plain");
  if (encoding !== "identity") response.setHeader("content-encoding", encoding);
  if (pace === "whole") return response.end(body);
  response.write(body.slice(0, 20));
  await sleep(10);
  response.end(body.slice(20));
}).listen(0, "127.0.0.1");
await once(upstream, "listening");
const upstreamAddress = `127.0.0.1:${upstream.address().port}`;
writeFileSync("serve_fetch/big.txt", BIG.repeat(10));

async function startHost() {
  if (name === "workerd") {
    const { startWorkerd } = await import("../hosts/miniflare.mjs");
    const worker = startWorkerd("serve_fetch/worker.mjs", {
      // Miniflare's own front worker would change the encodings.
      unsafeDirectSockets: [{ host: "127.0.0.1" }],
      outboundService: { external: { address: upstreamAddress, http: {} } },
      handleRuntimeStdio: (...streams) => streams.forEach((stream) => stream.resume()),
    });
    return { port: (await worker.unsafeGetDirectURL()).port, log: "", stop: () => worker.dispose() };
  }
  const child = spawn(command[0], command.slice(1));
  const host = { log: "", stop: () => child.kill("SIGKILL") };
  child.stderr.on("data", (chunk) => host.log += chunk);
  const [line] = await Promise.race([once(child.stdout, "data"), once(child, "close")]);
  if (!(parseInt(line) > 1)) throw new Error(`Cannot start the host: ${host.log}`);
  return Object.assign(host, { port: parseInt(line) });
}

async function play(host, round) {
  const tell = (order, plan = null) =>
    fetch(`http://127.0.0.1:${host.port}/control/${order}${query(plan)}`).then((response) => response.json());
  const bare = [];
  for (const plan of round.requests) {
    const client = plan.kind === "upgrade" ? { answers: [{ status: 101 }] } : send(host.port, "bare", [plan]);
    await client.done;
    bare.push(client.answers[0]);
  }

  const client = send(await tell("start", round) ?? host.port, "ours", round.requests);
  let isOver = false;
  client.done.then(() => isOver = true);
  while (!isOver && !await tell("isHeld")) await sleep(2);
  let didHangUp = !isOver && round.hangsUp;
  const didStop = !isOver && round.stop;
  if (didHangUp) client.hangUp();
  // A host does not read from a connection, and so does not see it close, while pipelined requests wait in it.
  const isAlone = round.requests.length === 1 && round.requests[0].kind !== "upgrade";
  const knewOfHangUp = didHangUp && can.seeHangUp && isAlone && round.holdAt === "handler";
  if (knewOfHangUp) await tell("awaitHangUp");
  if (didStop) await tell(round.stop);
  await tell("open");
  const mayStall = !can.breakQueuedBody &&
    round.requests.slice(1).some(({ fault }) =>
      fault === "body" || fault === "commit" || didStop === "deadline"
    );
  if (mayStall && await Promise.race([client.done, sleep(2000, true)])) {
    didHangUp = true;
    client.hangUp();
  }
  await client.done;
  // If a host closes a connection with pipelined requests still unread, TCP resets it and drops what was unsent.
  if (didStop && round.requests.length > 1 && client.wasReset()) didHangUp = true;
  const { ledger, isClosed } = await tell("finish");

  const broken = round.requests.flatMap((plan, index) => {
    const seen = { answer: client.answers[index], entry: ledger[plan.id], bare: bare[index] };
    return [...brokenRules(can, round, plan, { ...seen, didHangUp, didStop, knewOfHangUp })];
  });
  for (const { id, inner } of round.requests) {
    const entry = ledger[inner?.id];
    if (!entry) continue;
    const answer = { status: ledger[id].innerStatus };
    broken.push(...brokenRules(can, round, inner, { answer, entry, didStop: "deadline" }));
  }
  if (!isClosed && broken.length === 0) broken.push("the app did not close");
  if (/legacy behavior|Upgrade response was not|Uncaught|Unhandled/.test(host.log)) {
    broken.push(`the host complained\n${host.log.slice(-400)}`);
  }
  return broken;
}

let host = await startHost();
let failed = 0;
for (let count = 0; count < Number(rounds); count++) {
  // Each round has its own seed, so `run.mjs 1 <that seed>` plays it again.
  const own = Number(seed) + count;
  const round = drawRound(dice(Math.imul(own, 2654435761) >>> 0), can, `http://${upstreamAddress}`);
  const broken = await Promise.race([
    play(host, round).catch((
      error,
    ) => [`the host stopped answering\n${error.stack}\n${host.log.slice(-400)}`]),
    sleep(30_000, ["the round never ended"], { ref: false }),
  ]);
  console.log(broken.length === 0 ? `ok ${own}` : `FAILED ${own} ${JSON.stringify(round)}`);
  for (const rule of broken) console.log(`- ${rule}`);
  if (broken.length === 0) continue;
  failed++;
  await host.stop();
  host = await startHost();
}
await host.stop();
console.log(`${failed} of ${rounds} rounds failed`);
process.exit(failed > 0 ? 1 : 0);
