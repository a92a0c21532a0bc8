import { Bean } from "@beanpole/core";

export const setting = (name: string, fallback: string): string => Deno.env.get(name) ?? fallback;

export const config = Bean.define("config", {
  acquire: () => ({
    dir: setting("DATA_DIR", ".data"),
    hostname: setting("HOST", "127.0.0.1"),
    port: Number(setting("PORT", "8000")),
    preStopDelay: Number(setting("PRE_STOP_DELAY_MS", "0")),
  }),
});

/** An override for tests and the demo. */
export const localConfig = (dir: string, port = 0) =>
  Bean.value(config, { dir, hostname: "127.0.0.1", port, preStopDelay: 0 });
