// Node's own resources, left to the inferred release.

import dgram from "node:dgram";
import fs from "node:fs";
import http from "node:http";
import { App, Bean } from "@beanpole/core";

const bean = Bean.define;
await App.run([
  bean("Unstarted", { acquire: () => http.createServer() }),
  bean("Stopped", {
    acquire: () => http.createServer(),
    start: (server) => new Promise((resolve) => server.listen(0, "127.0.0.1", resolve)),
    stop: (server) => new Promise((resolve) => server.close(resolve)),
  }),
  bean("Udp", { acquire: () => dgram.createSocket("udp4"), stop: (socket) => void socket.close() }),
  bean("File", {
    acquire: () => fs.createWriteStream("out.txt"),
    stop: (out) => void out.write("x".repeat(12_000)),
  }),
], { main() {} });
