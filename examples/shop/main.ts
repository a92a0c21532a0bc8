// The shop as a process. It needs DATABASE_URL and REDIS_URL.

import { App } from "@beanpole/core";
import { shop } from "./shop.ts";

await App.run(shop, { stopTimeout: "20 seconds", closeTimeout: "25 seconds" });
