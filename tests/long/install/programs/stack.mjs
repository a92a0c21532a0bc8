// Prints a stack that passes through the library, and then an error whose message must show this file's frame alone.

import { App, Bean } from "@beanpole/core";

const db = Bean.define("db", {
  acquire: () => console.log(new Error("inside").stack),
  release: () => Bean.define("", {}),
});
await (await App.start([db])).close().catch((error) => console.error(error.message));
