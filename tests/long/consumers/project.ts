// A user's project with the recipes in it, and the database that they write to.

import { cpSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { assert, assertEquals } from "@std/assert";
import { freePorts, installed, postgres } from "../../../examples/shop/dev/servers.ts";
import { spawn } from "../../support/process.ts";
import { psql } from "../../support/psql.ts";
import { recipeBlocks } from "../../support/recipes.ts";
import { DENO, npmProject, run } from "../support/project.ts";

const PACKAGES = {
  "@grpc/grpc-js": "1.14.7",
  "@grpc/proto-loader": "0.8.1",
  "@nats-io/jetstream": "3.4.0",
  "@nats-io/transport-node": "3.4.0",
  "@types/node": "24",
  "@types/pg": "8",
  bullmq: "6.7.12",
  "drizzle-orm": "0.45.4",
  ioredis: "6.2.0",
  pg: "8.23.1",
};

export const cleanup = new AsyncDisposableStack();
Deno.test.afterAll(() => cleanup.disposeAsync());
const { dir, bin } = cleanup.use(await npmProject(PACKAGES));
cpSync(new URL("programs", import.meta.url), dir, { recursive: true });

export const database = cleanup.use(await postgres());
await database.start();

export const [port, natsPort] = freePorts(2);
/** The environment of every program. A check adds the address of a server that it starts. */
export const env: Record<string, string> = { NO_COLOR: "1", DATABASE_URL: database.url, PORT: String(port) };

export const NODE = [bin("node-newest")];
export const ON_DENO = [DENO, "run", "-A"];
export const RUNTIMES = Object.entries({ Node: NODE, Deno: ON_DENO });

const blocks = new Map(recipeBlocks().flatMap(({ name, code }) => name ? [[name, code]] : []));

/** Writes the recipes as their pages have them, except that they listen on loopback. */
function writeRecipes(): void {
  for (const [name, code] of blocks) {
    const local = code.replace("port: 8000", `host: "127.0.0.1", port: ${port}`)
      .replace("0.0.0.0:8000", `127.0.0.1:${port}`);
    Deno.writeTextFileSync(`${dir}/${name}`, local);
  }
}

/** Changes a recipe until the end of the current test. */
export function edit(file: string, from: string | RegExp, to: string): void {
  const code = Deno.readTextFileSync(`${dir}/${file}`);
  const edited = code.replace(from, to);
  assert(edited !== code, `${file} has no ${from}`);
  Deno.writeTextFileSync(`${dir}/${file}`, edited);
}

export const sql = (query: string) => psql(database.url, query);
export const stored = () => sql("SELECT item FROM orders").sort();
export const items = (count: number) => Array.from({ length: count }, (_, n) => `item${n}`).sort();

/** A test that begins with the recipes unchanged, and with an empty table. */
export function test(name: string, body: () => Promise<unknown>): void {
  Deno.test(name, async () => {
    writeRecipes();
    sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public; CREATE TABLE orders (item text NOT NULL)");
    await body();
  });
}

export async function until(holds: () => unknown): Promise<void> {
  for (const end = Date.now() + 90_000; !await holds(); await sleep(50)) {
    assert(Date.now() < end, `gave up waiting for ${holds}`);
  }
}

export type Program = ReturnType<typeof spawn>;

export const begin = (runtime: string[], ...args: string[]): Program =>
  spawn([...runtime, ...args], { cwd: dir, env, stdin: "null" });

/** Runs a client to its end, and gives what it has printed. */
export const client = async (...args: string[]) => (await run(dir, [...NODE, ...args], env)).stdout.trim();

export async function launch(runtime: string[], file: string): Promise<Program> {
  const service = begin(runtime, file);
  await service.printed(/ready in/);
  return service;
}

const WHOLE = { strAbbreviateSize: Infinity };

/** Sends SIGTERM, and resolves once the close has begun. */
export async function terminate(service: Program): Promise<void> {
  try {
    service.kill("SIGTERM");
  } catch (cause) {
    throw new Error(`The service has ended by itself: ${Deno.inspect(await service.done, WHOLE)}`, { cause });
  }
  await service.printed(/closing: SIGTERM/);
}

/** Waits for an exit with status 0 and no warning, and gives the log. */
export async function endsCleanly(service: Program): Promise<string> {
  const { code, stderr } = await service.done;
  assertEquals([code, /warning/.test(stderr)], [0, false], stderr.slice(-3000));
  return stderr;
}

/** Makes every insert wait until `open` is called, or until the database is killed. */
export async function holdInserts() {
  const lock = "BEGIN; LOCK orders IN SHARE MODE; SELECT pg_sleep(600)";
  const holder = spawn([installed("psql")!, database.url, "-c", lock]);
  const sleepers = "FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
  await until(() => sql(`SELECT 1 ${sleepers}`).length > 0);
  const waiting = () =>
    sql("SELECT 1 FROM pg_locks WHERE relation = 'orders'::regclass AND NOT granted").length;
  const open = () => void sql(`SELECT pg_terminate_backend(pid, 5000) ${sleepers}`);
  return {
    untilWaiting: (count: number) => until(() => waiting() === count),
    open,
    async [Symbol.asyncDispose]() {
      open();
      await holder[Symbol.asyncDispose]();
    },
  };
}

/** Makes one commit in ten fail, after its insert has succeeded. */
export function failSomeCommits(): void {
  sql(`CREATE SEQUENCE commits;
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS
      $$BEGIN IF nextval('commits') % 10 = 0 THEN RAISE 'commit refused'; END IF; RETURN NEW; END$$;
    CREATE CONSTRAINT TRIGGER refuse AFTER INSERT ON orders INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION refuse()`);
}

test("the recipes type-check", () =>
  run(dir, [DENO, "check", "jetstream.ts", "probed_worker.ts", "consumer.ts", "grpc_server.ts"]));
