// The service as a process, until SIGINT or SIGTERM.
//   deno task service

import { App } from "@beanpole/core";
import { setting } from "./config.ts";
import { service } from "./service.ts";

await App.run(service, {
  stopTimeout: Number(setting("STOP_TIMEOUT_MS", "20000")),
  closeTimeout: Number(setting("CLOSE_TIMEOUT_MS", "25000")),
});
