// A plain server on the recipe's database, with a route for each caution.

import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import process from "node:process";
import { text } from "node:stream/consumers";
import { App, type AppScope } from "@beanpole/core";
import { scopeOf, serveNode } from "@beanpole/core/node";
import { db, orders, tx } from "./db.ts";
import { pause, store } from "./shared.ts";

/** Looks for twine some time after the first query, and stores it if it is not there. */
async function findOrCreate(scope: AppScope<unknown>) {
  const transaction = await scope.resolve(tx);
  await transaction.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ");
  await transaction.execute("SELECT 1");
  await pause("", "");
  if (await transaction.$count(orders) === 0) await store(scope, "twine");
}

const web = serveNode("web", {
  needs: { db },
  listen: { host: "127.0.0.1", port: Number(process.env.PORT) },
  server: ({ db }) =>
    createServer(async (request: IncomingMessage, response: ServerResponse) => {
      const [scope, item] = [scopeOf(request), request.url!.slice(1)];
      if (item === "findOrCreate") await findOrCreate(scope);
      else await store(scope, item);
      if (item === "upload") await text(request);
      if (item === "unawaited") {
        pause("", item).then(() => store(scope, "late")).catch((error) => console.log(`late: ${error.name}`));
      }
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
