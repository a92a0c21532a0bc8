import { Hono } from "hono";
import { Bean } from "@beanpole/core";
import { pool } from "../database.ts";
import { redis } from "../redis.ts";
import { Routes } from "../web.ts";

const routes = Bean.define("product routes", {
  needs: { pool, redis },
  joins: [Routes],
  acquire: ({ pool, redis }) =>
    new Hono().get("/products", async (c) => {
      const cached = await redis.get("products").catch(() => null);
      if (cached) return c.json(JSON.parse(cached));
      const { rows } = await pool.query("SELECT name, price FROM products ORDER BY name");
      await redis.set("products", JSON.stringify(rows), "EX", 10).catch(() => {});
      return c.json(rows);
    }),
});

export const products = [routes];
