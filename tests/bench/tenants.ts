// Many tenants through a small pool, and what a request to one that is open costs. It prints the figures as JSON.

import { setImmediate as turn } from "node:timers/promises";
import { App, Bean } from "@beanpole/core";
import { heap, median } from "./stats.ts";

const Tenant = Bean.key<number>()("Tenant");
let [open, most] = [0, 0];
const db = Bean.per(
  Tenant,
  Bean.define("db", {
    needs: { tenant: Tenant },
    acquire: () => (most = Math.max(most, ++open), turn().then(() => new Array(1000).fill(0))),
    release: () => turn().then(() => open--),
  }),
  { max: 100 },
);
const plain = Bean.define("plain", {
  lifetime: "scoped",
  needs: { tenant: Tenant },
  acquire: (): number[] => [],
});
await using app = await App.start([Bean.input(Tenant), db, plain]);

let next = 0;
const until = (last: number) =>
  Promise.all(Array.from({ length: 32 }, async () => {
    while (next < last) {
      await app.withScope((scope) => scope.resolve(db).then(() => turn()), [Bean.value(Tenant, next++)]);
    }
  }));
await until(2000);
const before = heap();
await until(10_000);
const growth = (heap() - before) / 1000;

const values = [Bean.value(Tenant, 9999)];
async function time(bean: typeof db | typeof plain) {
  const began = performance.now();
  for (let count = 0; count < 20_000; count++) {
    await app.withScope((scope) => scope.resolve(bean as typeof db), values);
  }
  return performance.now() - began;
}
const ratios: number[] = [];
for (let round = 0; round < 9; round++) ratios.push(await time(db) / await time(plain));
console.log(JSON.stringify({ most, growth, ratio: median(ratios.slice(2)) }));
