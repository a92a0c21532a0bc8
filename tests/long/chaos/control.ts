// The control: the shop, with a transaction that commits in `release`, after the answer has been sent.

import { App, Bean } from "@beanpole/core";
import { pool, tx } from "../../../examples/shop/database.ts";
import { shop } from "../../../examples/shop/shop.ts";

const lateTx = Bean.make(tx, {
  lifetime: "scoped",
  needs: { pool },
  acquire: async ({ pool }, { use }) => use(await pool.connect(), (client) => client.release()),
  init: (tx) => tx.query("BEGIN"),
  release: (tx, _, { exit }) => tx.query(exit._tag === "Success" ? "COMMIT" : "ROLLBACK"),
});

await App.run(shop, { overrides: [lateTx] });
