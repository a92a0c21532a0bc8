// What a user writes. It is copied out of the checkout, and must work on every runtime.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import { App, Bean, StartError } from "@beanpole/core";

class Db extends Context.Service<Db, { rows: number; close(): void }>()("Db") {}
class Tx extends Context.Service<Tx, number>()("Tx") {}
class Jobs extends Context.Service<Jobs, string>()("Jobs") {}

const db = Bean.make(Db, { acquire: () => ({ rows: 2, close: () => console.log("closed") }) });
const tx = Bean.make(Tx, {
  lifetime: "scoped",
  needs: { db: Db },
  acquire: ({ db }) => Effect.succeed(db.rows),
});
const broken = Bean.make(Jobs, {
  needs: { db: Db },
  acquire: () => "",
  init: () => Promise.reject(new Error("no")),
});

// @ts-expect-error: the types came along if a missing bean does not compile
await App.start([tx]).catch((error) => console.log(error.name));
await App.start([broken, db]).catch((error) => console.log(error instanceof StartError && error.step));

await App.run([tx, db], {
  async main(app, signal) {
    const rows: number | undefined = await app.withScope(async () => {
      await new Promise((resolve) => setTimeout(resolve));
      return app.currentScope()?.resolve(Tx);
    });
    console.log(rows);
    process.kill(process.pid, "SIGTERM");
    await new Promise((resolve) => signal.addEventListener("abort", resolve));
  },
});
