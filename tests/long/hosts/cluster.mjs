import cluster from "node:cluster";
import http from "node:http";
import process from "node:process";
import { setTimeout } from "node:timers/promises";
import { App, Bean } from "@beanpole/core";
import { serveNode } from "@beanpole/core/node";

if (cluster.isPrimary) {
  const worker = cluster.fork().on("exit", (code) => console.log(`exit ${code}`));
  const WAYS = {
    disconnect: () => worker.disconnect(),
    stream: ({ port }) =>
      http.get(`http://127.0.0.1:${port}`, (events) => (events.resume(), worker.disconnect())),
    "primary ends": () => process.exit(),
  };
  worker.on("listening", WAYS[process.argv[2]]);
} else {
  // Only the app's close ends the stream.
  const server = ({ app }) =>
    http.createServer((_, response) => {
      response.writeHead(200, { "content-type": "text/event-stream" }).write("data: hello\n\n");
      app.on("closing", () => void response.end());
    });
  const app = Bean.define("the app", { acquire: (_, { app }) => app });
  await App.run([
    app,
    Bean.define("pool", { release: () => setTimeout(50).then(() => console.log("released")) }),
    serveNode("web", { needs: { app }, server, listen: { host: "127.0.0.1", port: 0 } }),
  ]);
}
