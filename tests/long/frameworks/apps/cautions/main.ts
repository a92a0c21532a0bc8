// A plain server on the recipe's database, with a route for each caution.

import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import process from "node:process";
import { App } from "@beanpole/core";
import { scopeOf, serveNode } from "@beanpole/core/node";
import { db, orders, tx } from "./db.ts";
import { pause, store } from "./shared.ts";

const web = serveNode("web", {
  needs: { db },
  listen: { host: "127.0.0.1", port: Number(process.env.PORT) },
  server: ({ db }) =>
    createServer(async (request: IncomingMessage, response: ServerResponse) => {
      const [scope, item] = [scopeOf(request), request.url!.slice(1)];
      await store(scope, item);
      if (item.startsWith("stream")) {
        const source = item === "streamFromPool" ? db : await scope.resolve(tx);
        response.write("count: ");
        await pause("", item);
        const count = async () => await source.$count(orders);
        return response.end(await count().then(String, (error) => error.name));
      }
      if (item === "rollbackOnly") scope.setRollbackOnly();
      response.writeHead(303, { location: "/sorry" }).end();
    }),
});

await App.run([db, tx, web]);
