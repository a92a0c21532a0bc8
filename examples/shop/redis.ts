import { Redis } from "ioredis";
import { Bean } from "@beanpole/core";
import { config } from "./config.ts";

/** Beanpole infers the release. While Redis is down or stuck, commands fail fast and the client reconnects. */
export const redis = Bean.define("redis", {
  needs: { config },
  acquire: ({ config }) =>
    new Redis(config.REDIS_URL, {
      lazyConnect: true,
      enableOfflineQueue: false,
      maxRetriesPerRequest: 0,
      commandTimeout: 500,
    })
      .on("error", () => {}),
  init: (redis) => redis.connect(),
  retry: { times: 8, delay: "200 millis" },
  check: (redis) => redis.ping(),
  critical: false, // the shop can take orders without Redis
});
