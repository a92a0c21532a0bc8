// The cautions that stand beside the recipes, and those of docs/adopting.md on a transaction for each request.

import { assertEquals } from "@std/assert";
import {
  blocksOf,
  createApp,
  inTime,
  launch,
  openTransactions,
  ORIGIN,
  outcomes,
  PORT,
  read,
  send,
  takeStored,
  until,
} from "./project.ts";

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

Deno.test("the snapshot begins at the first query, so a later find-or-create makes a duplicate", async () => {
  await using service = await start();
  const answer = send("/findOrCreate");
  await service.gate.reachedBy(1, answer);
  await send("/twine");
  service.gate.release();
  await answer;
  assertEquals(takeStored(), ["twine", "twine"]);
});

Deno.test("slow uploads that have made a query hold the whole pool", async () => {
  await using _ = await start();
  const slow = () => Deno.connect({ hostname: "127.0.0.1", port: Number(PORT) });
  using first = await slow(), second = await slow();
  const head = new TextEncoder().encode("POST /upload HTTP/1.1\r\nhost: shop\r\ncontent-length: 9\r\n\r\n");
  for (const client of [first, second]) await client.write(head);
  await until(() => openTransactions() === 2);
});

Deno.test("a write that is not awaited is refused after the commit", async () => {
  await using service = await start();
  await send("/unawaited");
  await service.gate.reachedBy(1, service.done);
  service.gate.release();
  await inTime(service.printed(/late: ClosedError/));
  assertEquals(takeStored(), ["unawaited"]);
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
