import { z } from "zod";
import { Bean } from "@beanpole/core";

export const Config = z.object({
  DATABASE_URL: z.url(),
  REDIS_URL: z.url(),
  SMTP_URL: z.url().optional(),
  HOST: z.string().default("127.0.0.1"),
  PORT: z.coerce.number().int().min(0).max(65535).default(8000),
  REQUEST_TIMEOUT_MS: z.coerce.number().positive().default(10_000),
  QUERY_TIMEOUT_MS: z.coerce.number().positive().default(6000),
  PRE_STOP_DELAY_MS: z.coerce.number().min(0).default(0),
  RECEIPT_PERIOD_MS: z.coerce.number().positive().default(1000),
});

export const config = Bean.define("config", { acquire: () => Config.parse(Deno.env.toObject()) });
