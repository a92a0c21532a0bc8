// Beans for testLifecycle to examine off Deno: one correct, and the rest with a leak each.

import { spawn } from "node:child_process";
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { Bean } from "@beanpole/core";
import { testLifecycle } from "@beanpole/core/testing";

export async function plant(test) {
  const peer = http.createServer((_, response) => response.end()).listen(0, "127.0.0.1").unref();
  await once(peer.on("connection", (socket) => socket.unref()), "listening");
  const { port } = peer.address();
  const opened = (each, event) => once(each, event).then(() => each);
  const OPEN = {
    timer: () => setInterval(() => {}, 60_000),
    socket: () => opened(net.connect(port, "127.0.0.1"), "connect"),
    server: () => opened(net.createServer().listen(0, "127.0.0.1"), "listening"),
    child: () => spawn("sleep", ["5"], { stdio: "ignore" }),
  };
  for (const [kind, open] of Object.entries(OPEN)) {
    testLifecycle(`leaked ${kind}`, [Bean.define("part", { init: open })], { test });
  }
  testLifecycle("correct", [
    Bean.define("timer", { acquire: OPEN.timer, release: clearInterval }),
    ...["socket", "server", "child"].map((kind) => Bean.define(kind, { acquire: OPEN[kind] })),
    Bean.define("worker", {
      // The runtime keeps the connection of a fetch for the next one.
      init: () => (console.log("fetching"),
        fetch(`http://127.0.0.1:${port}`).then((response) => response.text())),
      start(_self, _deps, { every, fork }) {
        every("1 hour", () => {});
        fork((signal) =>
          sleep(60_000, undefined, { signal })
        );
      },
    }),
  ], { test });
}
