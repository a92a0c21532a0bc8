import { Hono } from "hono";
import { HTTPException } from "hono/http-exception";
import { z } from "zod";
import { Bean } from "@beanpole/core";
import { tx } from "../database.ts";
import { bodyOf, Routes } from "../web.ts";
import { user } from "./users.ts";

const Order = z.object({
  /** An idempotency key that the client chooses, so that the client can safely repeat the order. */
  reference: z.string().regex(/^[\w-]{1,64}$/),
  product: z.string().regex(/^\w+$/),
  quantity: z.int().min(1).max(1_000_000),
});

/** The orders of the current user. Whatever is written before a refusal is rolled back. */
export const account = Bean.define("account", {
  lifetime: "scoped",
  needs: { tx, user },
  acquire: ({ tx, user }) => ({
    list: async () =>
      (await tx.query(
        "SELECT reference, product, quantity, receipt FROM orders WHERE user_id = $1 ORDER BY id DESC LIMIT 10",
        [user.id],
      )).rows,

    async place({ reference, product, quantity }: z.infer<typeof Order>) {
      const { rows: [found] } = await tx.query("SELECT price FROM products WHERE name = $1", [product]);
      if (!found) throw new HTTPException(404, { message: "There is no such product" });
      const { rowCount } = await tx.query(
        "INSERT INTO orders (user_id, reference, product, quantity) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
        [user.id, reference, product, quantity],
      );
      if (rowCount === 0) throw new HTTPException(409, { message: "That order has been placed already" });
      const { rows: [{ credit }] } = await tx.query(
        "UPDATE users SET credit = credit - $2 WHERE id = $1 RETURNING credit",
        [user.id, found.price * quantity],
      );
      if (Number(credit) < 0) throw new HTTPException(402, { message: "There is not enough credit" });
      return { reference, credit: Number(credit) };
    },
  }),
});

const routes = Bean.define("order routes", {
  needs: { account: Bean.provider(account) },
  joins: [Routes],
  acquire: ({ account }) =>
    new Hono()
      .get("/orders", async (c) => c.json(await (await account()).list()))
      .post("/orders", async (c) => {
        // The body is read first, so that a slow client holds no connection to the database.
        const order = await bodyOf(c, Order);
        return c.json(await (await account()).place(order), 201);
      }),
});

export const orders = [account, routes];
