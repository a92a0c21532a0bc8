import { config } from "./config.ts";
import { database } from "./database.ts";
import { orders } from "./features/orders.ts";
import { products } from "./features/products.ts";
import { receipts } from "./features/receipts.ts";
import { users } from "./features/users.ts";
import { mailer } from "./mailer.ts";
import { redis } from "./redis.ts";
import { web } from "./web.ts";

export const shop = [config, database, redis, mailer, users, products, orders, receipts, web];
