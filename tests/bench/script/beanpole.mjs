import { App, Bean } from "@beanpole/core";

const config = Bean.define("config", { acquire: () => ({ url: "db" }) });
const db = Bean.define("db", {
  needs: { config },
  acquire: ({ config }) => ({ url: config.url }),
  release: () => console.log("released"),
});

const app = await App.start([config, db]);
console.log(app.get(db).url);
await app.close();
