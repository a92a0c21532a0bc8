// Every block of docs/recipes/effect.md, type-checked and then run, on the tarball and on a real PostgreSQL.
//   deno task test tests/long/recipes/effect.ts

import { Agent, request } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { freePort, postgres } from "../../../examples/shop/dev/servers.ts";
import { spawn } from "../../support/process.ts";
import { psql } from "../../support/psql.ts";
import { DENO, npmProject, ROOT, run } from "../support/project.ts";

const PACKAGES = {
  "@effect/platform-node": "4.2.1",
  "@effect/sql-pg": "4.2.1",
  "@effect/vitest": "4.2.1",
  "@types/node": "24",
  effect: "4.2.1",
  vite: "8.4.4",
  vitest: "5.1.2",
};

const cleanup = new AsyncDisposableStack();
Deno.test.afterAll(() => cleanup.disposeAsync());
const { dir, bin } = cleanup.use(await npmProject(PACKAGES));
const database = cleanup.use(await postgres());
await database.start();

const port = freePort();
const env = { NO_COLOR: "1", DATABASE_URL: database.url, PORT: String(port) };
const NODE = bin("node-newest");

const page = Deno.readTextFileSync(`${ROOT}docs/recipes/effect.md`);
const files = [...page.matchAll(/^```ts\n([^]*?)^```/gm)].map(([, code]) => {
  const name = code.match(/^\/\/ (\S+\.ts)\n/)![1];
  Deno.writeTextFileSync(`${dir}/${name}`, code);
  return name;
});

const sql = (query: string) => psql(database.url, query);
const output = async (...command: string[]) => (await run(dir, command, env)).stdout;
const receiptsIn = (log: string) =>
  [...log.matchAll(/receipt to ada for (\S+)/g)].map(([, item]) => item).sort();

async function until(holds: () => unknown) {
  for (let tries = 0; !await holds(); tries++, await sleep(20)) {
    assert(tries < 1500, `gave up waiting for ${holds}`);
  }
}

/** Starts the service on empty tables. Its client keeps connections alive, and never retries a request. */
async function launch(...command: string[]) {
  sql("DROP TABLE IF EXISTS orders, sold_out");
  const service = spawn([...command, "effect_main.ts"], { cwd: dir, env });
  const agent = new Agent({ keepAlive: true });
  await service.printed(/ready in/);
  /** Gives the status, or the code of the error. */
  const send = (method: string, path: string) =>
    new Promise<number | string>((resolve) => {
      const options = {
        host: "127.0.0.1",
        port,
        method,
        path,
        agent,
        headers: { "x-customer": "ada" },
      };
      const onError = (error: Error & { code?: string }) => resolve(error.code ?? error.message);
      request(
        options,
        (answer) => answer.on("error", onError).on("end", () => resolve(answer.statusCode!)).resume(),
      )
        .on("error", onError).end();
    });
  return {
    order: (item: string) => send("POST", `/orders/${item}`),
    isReady: async () => await send("GET", "/readyz") === 200,
    /** Sends SIGTERM, and gives the log once the service has ended cleanly. */
    async terminate() {
      service.kill("SIGTERM");
      const { code, stdout, stderr } = await service.done;
      assert(code === 0 && !/fail|warning/.test(stderr), stderr);
      return stdout;
    },
    [Symbol.asyncDispose]: () => (agent.destroy(), service[Symbol.asyncDispose]()),
  };
}

/** From now on, an item whose name begins with "held" waits at its insert or its commit until `release` is called. */
function holdAt(step: "insert" | "commit") {
  sql(`DROP TABLE IF EXISTS holding; CREATE TABLE holding AS SELECT 1;
    CREATE OR REPLACE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS
      'BEGIN WHILE EXISTS (SELECT FROM holding) LOOP PERFORM pg_sleep(0.05); END LOOP; RETURN NEW; END';
    CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON orders ${step === "commit" ? "INITIALLY DEFERRED" : ""}
      FOR EACH ROW WHEN (NEW.item LIKE 'held%') EXECUTE FUNCTION hold()`);
  return {
    waiting: () => sql("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'").length,
    release: () => sql("DELETE FROM holding"),
  };
}

/** Orders an item, and hangs up while the database is at that step. */
async function leaveDuring(step: "insert" | "commit", service: { isReady(): Promise<boolean> }) {
  const hold = holdAt(step);
  const client = await Deno.connect({ port });
  await client.write(
    new TextEncoder().encode("POST /orders/held HTTP/1.1\r\nhost: shop\r\nx-customer: ada\r\n\r\n"),
  );
  await until(hold.waiting);
  client.close();
  assert(await service.isReady()); // by this answer, the service has seen the hang-up
  hold.release();
}

Deno.test("every block is run here, and type-checks", async () => {
  assertEquals(files, [
    "effect_beans.ts",
    "effect_api.ts",
    "effect_main.ts",
    "effect_errors.ts",
    "effect_clock.spec.ts",
  ]);
  await output(DENO, "check", ...files);
});

Deno.test("an order that fails, cannot commit or is abandoned leaves no row and no receipt", async () => {
  await using service = await launch(NODE);
  sql(
    "INSERT INTO sold_out VALUES ('gold'); ALTER TABLE orders ADD UNIQUE (item) DEFERRABLE INITIALLY DEFERRED",
  );
  const answers = [await service.order("twine"), await service.order("gold"), await service.order("twine")];
  assertEquals(answers, [204, 409, 500]);

  await leaveDuring("insert", service);
  assertEquals(receiptsIn(await service.terminate()), ["twine"]);
  assertEquals(sql("SELECT item FROM orders"), ["twine"]);
});

Deno.test("a client that leaves during COMMIT has its order stored, and gets its receipt", async () => {
  await using service = await launch(NODE);
  await leaveDuring("commit", service);
  assertEquals([receiptsIn(await service.terminate()), sql("SELECT item FROM orders")], [["held"], ["held"]]);
});

for (const [runtime, command] of Object.entries({ Node: [NODE], Deno: [DENO, "run", "-A"] })) {
  Deno.test(`on ${runtime}, SIGTERM under load fails no request, and just the acknowledged orders are stored`, async () => {
    await using service = await launch(...command);
    sql("INSERT INTO sold_out SELECT 'gold' || n FROM generate_series(0, 200000, 10) n");
    const hold = holdAt("insert");
    const answers = new Map<string, number | string>();
    const order = async (item: string) => answers.set(item, await service.order(item));

    // As behind a load balancer, orders keep coming until the service says that it is not ready.
    let [count, isReady] = [0, true];
    const customers = Array.from({ length: 32 }, async () => {
      while (isReady) await order(`${count % 10 === 0 ? "gold" : "twine"}${count++}`);
    });
    const held = ["held1", "held2", "held3"].map(order);
    await until(() => answers.size >= 1000 && hold.waiting() === held.length);
    const [ending, before] = [service.terminate(), answers.size];
    await until(async () => !await service.isReady());
    isReady = false;
    await Promise.all(customers);
    // The held orders go on only after the server has stopped listening.
    await until(() => Deno.connect({ port }).then((connection) => connection.close(), () => true));
    hold.release();
    const [log] = await Promise.all([ending, ...held]);

    const failed = [...answers].filter(([item, status]) => status !== (item.startsWith("gold") ? 409 : 204));
    const acknowledged = [...answers.keys()].filter((item) => answers.get(item) === 204).sort();
    assertEquals(failed, []);
    assertEquals(sql("SELECT item FROM orders").sort(), acknowledged);
    assertEquals(receiptsIn(log), acknowledged);
    console.log(
      `${answers.size} requests, ${
        answers.size - before
      } answered after SIGTERM, ${acknowledged.length} stored`,
    );
  });
}

Deno.test("a bean's typed error is caught, alone and in an app", async () => {
  assertMatch(await output(NODE, "effect_errors.ts"), /^.*buy maps\n.*"licence" needs maps\n$/);
});

Deno.test("the test with @effect/vitest passes", async () => {
  assertMatch(
    await output(NODE, "node_modules/vitest/vitest.mjs", "run", "effect_clock.spec.ts"),
    /1 passed/,
  );
});
