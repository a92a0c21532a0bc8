// The blocks of docs/recipes, type-checked and then run as their pages say, on the tarball and on real servers.
// A block that has no entry here must be named by another check.
//   deno task test tests/long/recipes/check.ts

import { globSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { freePort, installed, postgres } from "../../../examples/shop/dev/servers.ts";
import { spawn } from "../../support/process.ts";
import { psql } from "../../support/psql.ts";
import { recipeBlocks } from "../../support/recipes.ts";
import { relay } from "../../support/relay.ts";
import { DENO, npmProject, ROOT, run } from "../support/project.ts";

const PACKAGES = {
  "@opentelemetry/api": "1.10.0",
  "@opentelemetry/sdk-trace-node": "2.12.1",
  "@types/express": "5",
  "@types/node": "24",
  "@types/pg": "8",
  "@types/supertest": "6",
  "drizzle-orm": "0.45.4",
  esbuild: "0.28.2",
  express: "5.3.0",
  fastify: "5.12.10",
  hono: "4.13.27",
  miniflare: "4.20260426.0",
  pg: "8.23.1",
  pino: "10.4.0",
  "socket.io": "4.8.4",
  "socket.io-client": "4.8.4",
  supertest: "7.3.2",
  vite: "8.4.4",
  vitest: "4.1.12",
};

const cleanup = new AsyncDisposableStack();
Deno.test.afterAll(() => cleanup.disposeAsync());
const { dir, bin } = cleanup.use(await npmProject(PACKAGES, ["hosts"]));
const database = cleanup.use(await postgres());
await database.start();

const port = freePort();
const env = { NO_COLOR: "1", DATABASE_URL: database.url, PORT: String(port) };
const NODE = bin("node-newest");
const ON_DENO = [DENO, "run", "-A", "--unstable-kv"];

const blocks = recipeBlocks();
for (const { name, code } of blocks) {
  if (name) Deno.writeTextFileSync(`${dir}/${name}`, code.replace("port: 8000", `port: ${port}`));
}

const sql = (query: string) => psql(database.url, query).join("\n");
const stored = () => sql("SELECT string_agg(item, ' ' ORDER BY item) FROM orders");
const output = async (...command: string[]) => (await run(dir, command, env)).stdout;
const script = (code: string) => output(NODE, "--input-type=module", "-e", code);
const send = (path: string, init: RequestInit = { method: "POST" }) =>
  fetch(`http://127.0.0.1:${port}${path}`, init).then(async (response) =>
    `${response.status}${await response.text()}`
  );

async function until(holds: () => unknown) {
  for (let tries = 0; !await holds(); tries++, await sleep(20)) {
    assert(tries < 1500, `gave up waiting for ${holds}`);
  }
}

async function launch(command: string[], databaseUrl = database.url) {
  const service = spawn(command, { cwd: dir, env: { ...env, DATABASE_URL: databaseUrl } });
  await service.printed(/ready in/);
  return service;
}

/** Uses a service, and then sees SIGTERM close it cleanly. */
async function using(command: string[], use: (service: ReturnType<typeof spawn>) => unknown) {
  await using service = await launch(command);
  await use(service);
  service.kill("SIGTERM");
  const { code, stdout, stderr } = await service.done;
  assert(code === 0 && !/fail|warning/.test(stderr), stderr);
  return stdout;
}

const takesOrders = (...command: string[]) =>
  using(command, async () => {
    await until(() => send("/readyz", {}).then((answer) => answer === "200ok", () => false));
    const items = Array.from({ length: 30 }, (_, n) => String(n + 10));
    for (const answer of await Promise.all(items.map((item) => send(`/orders/${item}`)))) {
      assertMatch(answer, /^201/);
    }
    assertEquals(stored(), items.join(" "));
    sql(
      "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE client_port > 0 AND pid <> pg_backend_pid()",
    );
    assertMatch(await send("/orders/later"), /^201/, "it must outlive the loss of its connections");
    sql("TRUNCATE orders");
  });

/** A signal comes while the one message's insert is waiting. It must be stored, and not come again. */
async function drains(command: string[], enqueue: (item: string) => Promise<unknown>) {
  sql(
    `CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(1); RETURN NEW; END';
    CREATE TRIGGER slow BEFORE INSERT ON orders FOR EACH ROW EXECUTE FUNCTION slow()`,
  );
  await enqueue("first");
  await using(command, () => until(() => sql("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'")));
  assertEquals(stored(), "first");
  sql("DROP FUNCTION slow CASCADE");
  await enqueue("second");
  await using(command, () => until(() => stored().includes("second")));
  assertEquals(stored(), "first second");
}

const passes = (file: string) => output(NODE, "--test", file);

/** Those that have no entry of their own are imported by others. */
const IMPORTED = ["db.ts", "pg_pool.ts", "sdk.ts"];
const RECIPES: Record<string, (file: string) => Promise<unknown>> = {
  "after_commit.ts": async (file) =>
    assertEquals([await output(...ON_DENO, file), stored()], ["mailing a receipt for twine\n", "twine"]),
  "existing_code.ts": (file) => output(NODE, file).then(() => assertEquals(stored(), "twine")),
  async "audit.ts"(file) {
    await output(NODE, file);
    assertEquals([sql("SELECT count(DISTINCT event) FROM audit"), stored()], ["30", ""]);
  },
  "retry.ts": (file) =>
    using([...ON_DENO, file], async () => {
      // Each request counts the rows and then waits at its insert, so all four have read the same count.
      await using locker = spawn([
        installed("psql")!,
        database.url,
        "-c",
        "BEGIN; LOCK orders IN SHARE MODE; SELECT pg_sleep(60)",
      ]);
      await until(() => sql("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"));
      const answers = Promise.all([1, 2, 3, 4].map(() => send("/")));
      await until(() => sql("SELECT count(*) FROM pg_locks WHERE NOT granted") === "4");
      locker.kill("SIGINT");
      const items = [1, 2, 3, 4].map((n) => `number ${n}`);
      assertEquals([(await answers).sort(), stored()], [items.map((item) => `201${item}`), items.join(" ")]);
    }),
  async "conflict.ts"(file) {
    sql("ALTER TABLE orders ADD UNIQUE (item) INITIALLY DEFERRED, ADD CHECK (item <> '')");
    await using _service = await launch([...ON_DENO, file]);
    const order = (body: string) => send("/", { method: "POST", body });
    assertEquals([await order("twine"), await order("twine"), stored()], [
      "201",
      `409{"error":"taken"}`,
      "twine",
    ]);
    assertMatch(await order(""), /^500/);
  },
  async "request_or_script.ts"(file) {
    await using([...ON_DENO, file], async () => {
      assertEquals(await send("/", { method: "POST", headers: { "x-user": "ada" } }), "201");
      await output(...ON_DENO, file, "restock"); // this would fail if it opened the port too
    });
    assertEquals(stored(), "poles for the warehouse twine for ada");
  },
  "tenants.ts": (file) =>
    using([...ON_DENO, file], async () => {
      const as = (name: string) => send("/", { headers: { "x-tenant": name } });
      assertEquals([await as("acme"), await as("../x")], [`200[{"one":1}]`, "404"]);
    }),
  "hono.ts": (file) => takesOrders(...ON_DENO, file),
  "express.ts": (file) => takesOrders(NODE, file).then(() => takesOrders(...ON_DENO, file)),
  "fastify.ts": async (file) => assertEquals(await takesOrders(NODE, file), "Fastify has closed\n"),
  async "socket_io.ts"(file) {
    const client = `import { io } from "socket.io-client";
      io("http://127.0.0.1:${port}", { transports: ["polling"], reconnection: false }).on("hello", () => console.log("ready in"))`;
    await using clients = new AsyncDisposableStack();
    await using(
      [NODE, file],
      async () => clients.use(await launch([NODE, "--input-type=module", "-e", client])),
    );
  },
  async "hosted.ts"(file) {
    await takesOrders(DENO, "serve", "-A", "--host=127.0.0.1", `--port=${port}`, file);
    await takesOrders(bin("bun-newest"), file);
  },
  "worker.ts": async (file) =>
    assertMatch(
      await script(`
      import { inWorkerd } from "./hosts/miniflare.mjs";
      await inWorkerd("${file}", { GREETING: "hello" }, async (get) => console.log(await (await get("/")).text()));`),
      /hello/,
    ),
  "kv_consumer.ts": (file) =>
    drains(
      [...ON_DENO, file],
      (item) =>
        output(
          DENO,
          "eval",
          "--unstable-kv",
          `using kv = await Deno.openKv("queue.db"); await kv.enqueue({ item: "${item}" })`,
        ),
    ),
  async "leader.ts"(file) {
    await using first = await launch([...ON_DENO, file]);
    await first.printed(/sweeping/);
    await using([...ON_DENO, file], async (second) => {
      assertEquals(sql("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'"), "1");
      first.kill("SIGTERM");
      assertEquals((await first.done).code, 0);
      await second.printed(/sweeping/);
    });
  },
  "classes.ts": async (file) => assertMatch(await output(NODE, file), /today: '\d{4}-/),
  "logged.ts": async (file) => assertMatch(await output(NODE, file), /"msg":"ready in[^]*"msg":"hello"/),
  "traced.ts": async (file) =>
    assertMatch(await output(NODE, "--import", "./sdk.ts", file), /'init db'[^]*'beanpole.boot'/),
  "orders.test.ts": (file) => passes(file).then(() => assertEquals(stored(), "")),
  "routes.test.ts": passes,
  "timers.spec.ts": (file) => output(NODE, "node_modules/vitest/vitest.mjs", "run", file),
  "timers.test.ts": passes,
  "leaks.test.ts": passes,
};

Deno.test("every block has a check, and the blocks that run here type-check", async () => {
  const files = [...IMPORTED, ...Object.keys(RECIPES)];
  const checks = globSync(`${ROOT}tests/**/*.ts`).map((path) => Deno.readTextFileSync(path)).join();
  assertEquals(blocks.filter(({ name }) => !name || !checks.includes(`"${name}"`)), []);
  const names = blocks.flatMap(({ name }) => name ?? []);
  assertEquals(names.filter((name, index) => names.indexOf(name) !== index), [], "two blocks have one name");
  await output(DENO, "check", "--unstable-kv", ...files);
});

for (const [file, check] of Object.entries(RECIPES)) {
  Deno.test(`the recipe ${file}`, async () => {
    sql(
      "SET client_min_messages = error; DROP TABLE IF EXISTS orders; CREATE TABLE orders (item text NOT NULL)",
    );
    await check(file);
  });
}

for (const isNoticedByServer of [false, true]) {
  const how = isNoticedByServer ? "the server has dropped it" : "the server still keeps it";
  Deno.test(`the recipe leader.ts gives way when its connection goes silent, and ${how}`, async () => {
    await using network = await relay(database.url);
    await using first = await launch([...ON_DENO, "leader.ts"], network.url);
    await first.printed(/sweeping/);
    await using second = await launch([...ON_DENO, "leader.ts"]);
    const events: string[] = [];
    first.printed(/no longer the leader/).then(() => events.push("first stops"), () => {});
    second.printed(/sweeping/).then(() => events.push("second leads"), () => {});
    // The first process cannot win again: each new election of its own goes silent too.
    const silenceElections = (): void => network.trap(/advisory/, () => (silenceElections(), "silence"));
    silenceElections();
    network.silence();
    if (isNoticedByServer) sql("SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory'");
    await until(() => events.length === 2);
    if (!isNoticedByServer) assertEquals(events, ["first stops", "second leads"]);
  });
}

Deno.test("Drizzle on bun:sqlite: db.transaction(work) is warned of, and the recipe for SQLite rolls back", async () => {
  const recipe = blocks.find(({ name }) => name === "with_sqlite.ts")!.code
    .replace(`{ DatabaseSync } from "node:sqlite"`, `{ Database as DatabaseSync } from "bun:sqlite"`)
    .replace("work(connection)", "work(drizzle(connection))");
  const program = `${recipe}
    import { drizzle } from "drizzle-orm/bun-sqlite";
    import { App } from "@beanpole/core";
    const direct = drizzle("app.db");
    direct.run("CREATE TABLE notes (text)");
    const wrong = Bean.transaction("wrong", { run: (_, work) => direct.transaction(work) });
    await using app = await App.start([db, tx, wrong]);
    for (const [bean, text] of [[tx, "undone"], [tx, "kept"], [wrong, "wrong"]]) {
      await app.withScope(async (scope) => {
        (await scope.resolve(bean)).run("INSERT INTO notes VALUES ('" + text + "')");
        if (text !== "kept") throw new RangeError();
      }).catch((error) => error instanceof RangeError || Promise.reject(error));
    }
    console.log(direct.values("SELECT * FROM notes").join(), app.report().warnings.map(({ bean }) => bean).join());`;
  Deno.writeTextFileSync(`${dir}/bun_sqlite.ts`, program);
  assertEquals(await output(bin("bun-newest"), "bun_sqlite.ts"), "kept,wrong wrong\n");
});
