// Two beans from Bean.define that have one name, of which only one is listed.

import { assertEquals } from "@std/assert";
import { App, Bean } from "@beanpole/core";
import type { Loose } from "../support/beans.ts";

const define = () => Bean.define("config", { acquire: () => 1 });
const [mine, theirs] = [define(), define()];
const user = Bean.define("user", { lifetime: "scoped", needs: { mine } });
const Tenant = Bean.key<string>()("Tenant");

async function warned(beans: Loose[], overrides: Loose[] = []) {
  await using app = await App.start(beans, { overrides });
  return app.report().warnings.map(({ bean, message }) => `${bean}: ${message.split(" ")[0]}`);
}

Deno.test("a bean that gets another module's bean of the same name is warned of", async () => {
  for (const listed of [theirs, Bean.shared(theirs), Bean.value(theirs, 2)]) {
    assertEquals(await warned([user, listed]), [`config: "user"`]);
  }
  await using parent = await App.start([theirs]);
  assertEquals((await parent.child([user])).report().warnings.length, 1);
});

Deno.test("a bean that was made from the key is not warned of", async () => {
  const made = [
    Bean.shared(mine),
    Bean.per(Tenant, mine),
    Bean.make(mine, { acquire: () => 2 }),
    Bean.value(mine, 2),
  ];
  for (const listed of [mine, ...made]) assertEquals(await warned([user, listed, Bean.input(Tenant)]), []);
  assertEquals(await warned([Bean.define("other", { needs: { shared: Bean.shared(mine) } }), mine]), []);
});

Deno.test("nor is an override, a replacement or a child's shadow", async () => {
  assertEquals(await warned([user, mine], [theirs]), []);
  await using app = await App.start([mine]);
  const shadowing = await app.child([user, theirs]);
  await app.replace(theirs);
  for (const each of [app, shadowing, await app.child([user])]) assertEquals(each.report().warnings, []);
});
