import { App, Bean } from "@beanpole/core";
import { serveFetch } from "@beanpole/core/fetch";
import { serveNode } from "@beanpole/core/node";

const db = Bean.define("db", {
  release: () => Promise.reject(new Error(`no ${serveFetch.name} or ${serveNode.name}`)),
});
App.start([db]).then((app) => app.close()).catch((error) => console.log(error.name));
