// The service as a process, until SIGINT or SIGTERM.
//   deno task service

import { App } from "@beanpole/core";
import { service } from "./service.ts";

const setting = (name: string, fallback: string): string => Deno.env.get(name) ?? fallback;

const dir = setting("DATA_DIR", ".data");
await Deno.mkdir(dir, { recursive: true });

const beans = service({
  dir,
  port: Number(setting("PORT", "8000")),
  hostname: setting("HOST", "127.0.0.1"),
  preStopDelay: Number(setting("PRE_STOP_DELAY_MS", "0")),
});

await App.run(beans, {
  stopTimeout: Number(setting("STOP_TIMEOUT_MS", "20000")),
  closeTimeout: Number(setting("CLOSE_TIMEOUT_MS", "25000")),
});
