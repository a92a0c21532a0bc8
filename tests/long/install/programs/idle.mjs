// Stays up until it is signalled. Its stop takes long enough for a forwarded signal to arrive.

import { setTimeout as sleep } from "node:timers/promises";
import { App, Bean } from "@beanpole/core";

const bean = Bean.define("slow", {
  stop: () => sleep(150),
  release: () => console.log("released"),
});
await App.run([bean]);
