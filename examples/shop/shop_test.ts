// The shop on throwaway servers.
//   deno test -A --config examples/shop/deno.json examples/shop

import assert from "node:assert/strict";
import { App, Bean, StartError } from "@beanpole/core";
import { testLifecycle } from "@beanpole/core/testing";
import { CurrentRequest } from "@beanpole/core/http";
import { Config, config } from "./config.ts";
import { pool, tx } from "./database.ts";
import { postgres, redis } from "./dev/servers.ts";
import { account } from "./features/orders.ts";
import { user } from "./features/users.ts";
import { mailer } from "./mailer.ts";
import { LOCKS } from "./migrations.ts";
import { shop } from "./shop.ts";
import { server } from "./web.ts";

const [database, cache] = [await postgres(), await redis()];
await Promise.all([database.start(), cache.start()]);
Deno.test.afterAll(async () =>
  void await Promise.all([database, cache].map((each) => each[Symbol.asyncDispose]()))
);

const settings = Config.parse({
  DATABASE_URL: database.url,
  REDIS_URL: cache.url,
  PORT: 0,
  RECEIPT_PERIOD_MS: 20,
});
const testConfig = Bean.value(config, settings);

async function signUp(port: number | undefined) {
  let token = "";
  async function call(path: string, body?: object) {
    const response = await fetch(`http://127.0.0.1:${port}${path}`, {
      method: body ? "POST" : "GET",
      headers: { authorization: `Bearer ${token}` },
      body: JSON.stringify(body),
    });
    return { status: response.status, body: await (response.ok ? response.json() : response.text()) };
  }
  assert.equal((await call("/me")).status, 401);
  const email = `${crypto.randomUUID()}@example.com`;
  token = (await call("/users", { email })).body.token;
  const order = async (reference: string, product: string, quantity: number) =>
    (await call("/orders", { reference, product, quantity })).status;
  return { call, order, email, token };
}

Deno.test("an order is stored once, and one that is refused after its write is not stored", async () => {
  await using app = await App.start(shop, { overrides: [testConfig] });
  const { call, order } = await signUp(app.get(server).addr?.port);
  assert.equal((await call("/products")).body.length, 3);
  assert.equal(await order("a", "beans", 2), 201);
  assert.equal(await order("a", "beans", 2), 409);
  assert.equal(await order("b", "pole", 1_000_000), 402);
  assert.equal(await order("c", "moon", 1), 404);
  assert.equal(await order("d", "pole", -1), 400);
  assert.deepEqual((await call("/orders")).body.map(({ reference }: { reference: string }) => reference), [
    "a",
  ]);
  assert.equal((await app.health()).status, "up");
});

Deno.test("a receipt is mailed, but not while another replica has the lock", async () => {
  const mail = new Map<string, string>();
  let sent = Promise.withResolvers<void>();
  const fake = Bean.value(mailer, {
    send: (to, text) => Promise.resolve(mail.set(to, text)).then(() => sent.resolve()),
  });
  let ran = Promise.withResolvers<void>();
  await using app = await App.start(shop, {
    overrides: [testConfig, fake],
    onEvent: ({ type, step }) => type === "end" && step === "commit" && ran.resolve(),
  });
  const { call, order, email } = await signUp(app.get(server).addr?.port);
  await app.withScope(async (scope) => {
    await (await scope.resolve(tx)).query("SELECT pg_advisory_xact_lock($1)", [LOCKS.receipts]);
    await order("a", "twine", 3);
    for (let runs = 0; runs < 3; runs++) await (ran = Promise.withResolvers()).promise;
    assert.equal((await call("/orders")).body[0].receipt, "due");
  });
  while (!mail.has(email)) await (sent = Promise.withResolvers()).promise;
  assert.equal(mail.get(email), "3 x twine");
});

Deno.test("orders that wait on one locked row give up, and the shop stays ready", async () => {
  await using app = await App.start(shop, { overrides: [testConfig] });
  const { order, email } = await signUp(app.get(server).addr?.port);
  await using other = await App.start([testConfig, pool, tx]);
  await other.withScope(async (scope) => {
    await (await scope.resolve(tx)).query("SELECT FROM users WHERE email = $1 FOR UPDATE", [email]);
    const statuses = await Promise.all(Array.from({ length: 10 }, (_, n) => order(`locked${n}`, "beans", 1)));
    assert.deepEqual([new Set(statuses), (await app.health()).status], [new Set([500]), "up"]);
  });
});

Deno.test("a client whose COMMIT timed out is not given back to the pool", async () => {
  await using holder = await App.start([testConfig, pool]);
  await holder.get(pool).query(`
    CREATE TABLE slow (n int);
    CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(4); RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON slow INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stall()`);
  await using app = await App.start([Bean.value(config, { ...settings, QUERY_TIMEOUT_MS: 1000 }), pool, tx]);
  const work = app.withScope(async (scope) => (await scope.resolve(tx)).query("INSERT INTO slow VALUES (1)"));
  await assert.rejects(work, /timeout/);
  assert.equal(app.get(pool).idleCount, 0);
});

Deno.test("business code is tested with a fake user, and with no server and no Redis", async () => {
  const nobody = Bean.value(user, { id: -1, email: "" });
  await using app = await App.start(shop, { only: [account], overrides: [testConfig, nobody] });
  assert.deepEqual(app.report().beans.map(({ name }) => name).sort(), [
    "CurrentRequest",
    "account",
    "config",
    "pool",
    "tx",
    "user",
  ]);
  assert.deepEqual(await app.withScope(async (scope) => (await scope.resolve(account)).list()), []);
});

Deno.test("a wrong setting fails the boot by its name", async () => {
  const wrong = Bean.make(config, { acquire: () => Config.parse({ ...settings, PORT: "http" }) });
  await assert.rejects(
    App.start(shop, { overrides: [wrong] }),
    (error) => error instanceof StartError && /PORT/.test(error.message),
  );
});

/** Migrates, and gives the token of a user. */
async function seed(): Promise<string> {
  await using app = await App.start([testConfig, pool]);
  return (await app.get(pool).query("INSERT INTO users (email) VALUES ('seed@example.com') RETURNING token"))
    .rows[0].token;
}

testLifecycle("shop", shop, {
  overrides: [testConfig],
  values: [
    Bean.value(
      CurrentRequest,
      new Request("http://shop/", { headers: { authorization: `Bearer ${await seed()}` } }),
    ),
  ],
});
