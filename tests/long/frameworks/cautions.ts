// The cautions that stand beside the recipes: a redirect, a streamed read, and a test that is rolled back.

import { assertEquals } from "@std/assert";
import { blocksOf, createApp, launch, ORIGIN, outcomes, PORT, read, send, takeStored } from "./project.ts";

const dir = createApp([], "cautions", ".");
const start = () => launch(dir, ["main.ts"], /ready in/, { PORT });

Deno.test("a redirect to an error page commits, unless the scope is rollback-only", async () => {
  await using _ = await start();
  await outcomes((item) => send(`/${item}`), {
    redirect: [/^303 \/sorry/, "stored"],
    rollbackOnly: [/^303 \/sorry/, "not stored"],
  });
});

Deno.test("a streamed body can read from the pool, and not through the transaction", async () => {
  await using service = await start();
  for (const [item, body] of [["streamFromTx", "count: ClosedError"], ["streamFromPool", "count: 1"]]) {
    const text = (await fetch(`${ORIGIN}/${item}`)).text(); // the head has come, so the commit is over
    await service.gate.reachedBy(1, text);
    service.gate.release();
    assertEquals([await text, takeStored()], [body, [item]]);
  }
});

Deno.test("the recipe that rolls a test back does not cover code that opens its own scope", async () => {
  const ownScope = `
    test("own scope", () => rolledBack(async () => {
      await app.get(shop).order("the test's");
      await app.withScope(async () => {
        assert.equal(await app.get(shop).count(), 0);
        await app.get(shop).order("its own");
      });
    }));`;
  Deno.writeTextFileSync(`${dir}/orders.test.ts`, blocksOf(read("tests")).get("orders.test.ts") + ownScope);
  await using tests = await launch(dir, ["--test", "orders.test.ts"], /duration_ms/);
  const { code, stdout } = await tests.done;
  assertEquals([code, takeStored()], [0, ["its own"]], stdout);
});
