// Writes a megabyte and ends.

import process from "node:process";
import { App } from "@beanpole/core";

const text = "x".repeat((1 << 20) - 1);
await App.run([], {
  main: () => process.argv[2] === "log" ? console.log(text) : void process.stdout.write(`${text}\n`),
});
