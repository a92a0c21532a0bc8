// Beans that leak a thread, a port or a polled file, and beans that close the same things.

import fs from "node:fs";
import { test } from "node:test";
import { BroadcastChannel, MessageChannel, Worker } from "node:worker_threads";
import { Bean } from "@beanpole/core";
import { testLifecycle } from "@beanpole/core/testing";

const ignore = () => {};
const KINDS = {
  worker: () => {
    const worker = new Worker("setInterval(() => {}, 1000)", { eval: true }).on("message", ignore);
    return () => worker.terminate();
  },
  port: () => {
    const port = new MessageChannel().port1.on("message", ignore);
    return () => port.close();
  },
  channel: () => {
    const channel = new BroadcastChannel("news");
    return () => channel.close();
  },
  watchFile: () => {
    // Node makes only one watcher for each path.
    const file = `missing-${crypto.randomUUID()}`;
    fs.watchFile(file, ignore);
    return () => fs.unwatchFile(file);
  },
};

for (const [kind, open] of Object.entries(KINDS)) {
  testLifecycle(`leaked ${kind}`, [Bean.define("part", { init: () => void open() })], { test });
  testLifecycle(`closed ${kind}`, [
    Bean.define("part", { init: (_self, _deps, { defer }) => defer(open()) }),
  ], { test });
}
