// The shop with a short timeout, and a route that moves money in two statements with a pause between them.

import { setTimeout as sleep } from "node:timers/promises";
import { Hono } from "hono";
import { App, Bean } from "@beanpole/core";
import { tx } from "../../../examples/shop/database.ts";
import { shop } from "../../../examples/shop/shop.ts";
import { Routes } from "../../../examples/shop/web.ts";

const transfers = Bean.define("transfers", {
  needs: { tx: Bean.provider(tx) },
  joins: [Routes],
  acquire: ({ tx }) =>
    new Hono().post("/transfers", async (c) => {
      const { reference, pause, asksAgain } = await c.req.json();
      const client = await tx();
      await client.query("INSERT INTO ledger VALUES ($1, -1)", [reference]);
      await sleep(pause);
      await (asksAgain ? await tx() : client).query("INSERT INTO ledger VALUES ($1, 1)", [reference]);
      return c.body(null, 201);
    }),
});

await App.run([shop, transfers]);
