// Where features meet.
// deno-lint-ignore-file no-import-prefix

import { assertEquals, assertMatch, assertRejects } from "@std/assert";
import * as Effect3 from "npm:effect@3.22.6/Effect";
import { App, Bean, CloseError, StartError, WiringError } from "@beanpole/core";
import { key, type Loose, Trace } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

Deno.test("a shared bean's check and when are given its providers", async () => {
  const config = Bean.shared(Bean.define("config", { acquire: () => "set" }));
  const seen: string[] = [];
  const look = async (deps: { config(): Promise<string> }) => seen.push(await deps.config()) > 0;
  const pool = Bean.shared(
    Bean.define("pool", {
      needs: { config: Bean.provider(config) },
      when: look,
      acquire: look,
      check: (_, deps) => look(deps),
    }),
  );
  await using app = await App.start([config, pool]);
  assertEquals([(await app.health()).status, seen], ["up", ["set", "set", "set"]]);
});

Deno.test("a processor whose hooks cannot be in their place on a shared bean is warned of", async () => {
  const pool = Bean.shared(Bean.define("pool", { acquire: () => ({}) }));
  for (const [hook, count] of Object.entries({ beforeInit: 1, beforeRelease: 1, afterInit: 0 })) {
    await using app = await App.start([pool], { processors: [{ [hook]() {} }] });
    assertEquals(app.report().warnings.length, count);
  }
});

Deno.test("a transient is scoped for just as long as its definition needs a scoped bean", async () => {
  const t = new Trace();
  const transient = (needs: string[]) => t.bean("T", { lifetime: "transient", needs });
  await using app = await App.start([
    t.bean("Tx", { lifetime: "scoped" }),
    transient(["Tx"]),
    t.bean("Outer", { lifetime: "transient", needs: ["T"] }),
    t.bean("Api", { needs: ["Outer()"], acquire: ({ Outer }) => Outer }),
  ]);
  await app.replace(transient([]));
  assertEquals((await app.get(key("Api"))()).name, "Outer");
  await (await app.child([t.bean("User", { needs: ["T"] })])).close();
  await app.replace(transient(["Tx"]));
  await assertRejects(app.get(key("Api")), WiringError, "there is no current scope");
});

Deno.test("overrides that need their own key all decorate, the later outermost", async () => {
  const t = new Trace();
  const plain = (text: string) => t.bean("Db", { acquire: () => text, release: t.note(`end ${text}`) });
  const around = (text: string) =>
    t.bean("Db", { needs: ["Db"], acquire: ({ Db }) => `${text}(${Db})`, release: t.note(`end ${text}`) });
  async function value(...overrides: Loose[]) {
    await using app = await App.start([plain("db")], { overrides });
    return app.get(key("Db"));
  }
  assertEquals(await value(around("a"), around("b"), around("c")), "c(b(a(db)))");
  assertEquals(t.of("end"), ["c", "b", "a", "db"]);
  assertEquals(await value(plain("fake"), around("a")), "a(fake)");
  await assertRejects(() => value(around("a"), plain("fake")), WiringError, "two different beans");
});

Deno.test("beans that fetch each other in a circle all close, and the earlier lookup keeps its order", async () => {
  const t = new Trace();
  const fetching = (name: string, other: string, phase: number) =>
    t.bean(name, {
      phase,
      start: (_self, _deps, { app }) => void app.get(key(other)),
      release: () => idle().then(t.note(`end ${name}`)),
    });
  await (await App.start([fetching("C", "A", 3), fetching("B", "C", 2), fetching("A", "B", 1)])).close();
  assertEquals(t.of("end"), ["A", "B", "C"]);
});

Deno.test("an Effect of version 3 is refused by its version, wherever an Effect is taken", async () => {
  const old = (): Loose => Effect3.fail("no");
  const t = new Trace();
  for (const hook of ["acquire", "init", "start"]) {
    await assertRejects(() => App.start([t.bean("Db", { [hook]: old })]), StartError, "version 3");
  }
  const app = await App.start([t.bean("Db", { release: old, check: old })]);
  assertMatch(String((await app.health()).checks[0].cause), /version 3/);
  await assertRejects(() => app.withScope(old), TypeError, "version 3");
  await assertRejects(() => app.runPromise(old()), TypeError, "version 3");
  await assertRejects(app.close, CloseError, "version 3");
});
