import cluster from "node:cluster";
import http from "node:http";
import { App, Bean } from "@beanpole/core";
import { serveNode } from "@beanpole/core/node";

if (cluster.isPrimary) {
  const worker = cluster.fork().on("listening", () => worker.disconnect()).on(
    "exit",
    (code) => console.log(`exit ${code}`),
  );
} else {
  await App.run([
    Bean.define("pool", { release: () => console.log("released") }),
    serveNode("web", { server: () => http.createServer(), listen: { host: "127.0.0.1", port: 0 } }),
  ]);
}
