// What the cases of all four apps share. The check copies it beside db.ts.

import type { AppScope } from "@beanpole/core";
import { orders, tx } from "./db.ts";

export async function store(scope: unknown, item: string) {
  await (await (scope as AppScope<unknown>).resolve(tx)).insert(orders).values({ item });
}

/** Waits at the check's gate, if the item's name begins with `prefix`. */
export async function pause(prefix: string, item: string) {
  if (item.startsWith(prefix)) await fetch(process.env.GATE_URL!, { method: "POST" });
}

/** Stores the item, with a chance to wait before the transaction begins and inside it. */
export async function order(scope: unknown, item: string) {
  await pause("before", item);
  await store(scope, item);
  await pause("inside", item);
  if (item === "throw") throw new Error("a secret");
}
