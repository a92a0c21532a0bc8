// Stays up until it is signalled. Its stop takes long enough for a forwarded signal to arrive.

import { setTimeout as sleep } from "node:timers/promises";
import * as Context from "effect/Context";
import { App, Bean } from "@beanpole/core";

const bean = Bean.make(Context.Service("Slow"), {
  acquire() {},
  stop: () => sleep(150),
  release: () => console.log("released"),
});
await App.run([bean]);
