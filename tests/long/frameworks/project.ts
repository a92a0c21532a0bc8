// One npm project for all four frameworks, and the means to run an app in it and to watch its database.

import { cpSync, mkdirSync } from "node:fs";
import { dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { freePort, postgres } from "../../../examples/shop/dev/servers.ts";
import { spawn } from "../../support/process.ts";
import { psql } from "../../support/psql.ts";
import { npmProject, ROOT, run } from "../support/project.ts";

const PACKAGES = {
  "@sveltejs/adapter-node": "6.0.6",
  "@sveltejs/kit": "3.5.3",
  "@sveltejs/vite-plugin-svelte": "7.3.3",
  "@trpc/server": "11.25.2",
  "@types/node": "24",
  "@types/pg": "8",
  "@types/react": "19",
  "drizzle-orm": "0.45.4",
  graphql: "17.1.0",
  "graphql-yoga": "6.1.1",
  next: "16.5.2",
  pg: "8.23.1",
  react: "19.3.1",
  "react-dom": "19.3.1",
  svelte: "5.61.1",
  vite: "8.4.4",
};

const cleanup = new AsyncDisposableStack();
Deno.test.afterAll(() => cleanup.disposeAsync());
const project = cleanup.use(await npmProject(PACKAGES));
const database = cleanup.use(await postgres());
await database.start();

const NODE = project.bin("node-newest");
export const MODULES = `${project.dir}/node_modules`;
export const PORT = String(freePort());
export const ORIGIN = `http://127.0.0.1:${PORT}`;
const ENV = {
  NO_COLOR: "1",
  PATH: `${dirname(NODE)}:${Deno.env.get("PATH")}`,
  NEXT_TELEMETRY_DISABLED: "1",
  NEXT_IGNORE_INCORRECT_LOCKFILE: "1", // or else the build may ask a registry in order to repair the lock file
};

const sql = (query: string) => psql(database.url, query).join("\n");

// The item "commit" is inserted without an error, and then makes the COMMIT fail.
sql(`CREATE TABLE orders (item text NOT NULL);
  CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE EXCEPTION ''a secret''; END';
  CREATE CONSTRAINT TRIGGER refuse AFTER INSERT ON orders INITIALLY DEFERRED FOR EACH ROW
    WHEN (NEW.item = 'commit') EXECUTE FUNCTION refuse()`);

/** Gives the items that are stored, and deletes them. */
export const takeStored = () =>
  psql(database.url, "WITH taken AS (DELETE FROM orders RETURNING item) SELECT item FROM taken").sort();

export const connections = () =>
  Number(sql("SELECT count(*) - 1 FROM pg_stat_activity WHERE backend_type = 'client backend'"));

export const openTransactions = () =>
  Number(sql("SELECT count(*) FROM pg_stat_activity WHERE state = 'idle in transaction'"));

/** PostgreSQL counts the connections that ended with no goodbye, as those of a pool that is not released do. */
const abandoned = () => sql("SELECT sum(sessions_abandoned) FROM pg_stat_database");

export async function until(holds: () => unknown) {
  const deadline = Date.now() + 60_000;
  while (!await holds()) {
    assert(Date.now() < deadline, `gave up waiting for ${holds}`);
    await sleep(50);
  }
}

/** Fails if `promise` stays pending, so that a server which hangs is still stopped by its test. */
export async function inTime<T>(promise: Promise<T>) {
  let hasSettled = false;
  promise.catch(() => {}).then(() => hasSettled = true);
  await until(() => hasSettled);
  return promise;
}

export function blocksOf(markdown: string) {
  const blocks = [...markdown.matchAll(/^```ts\n(\/\/ (\S+)\n[^]*?)^```/gm)];
  return new Map(blocks.map(([, code, path]) => [path, code]));
}

export const read = (page: string) => Deno.readTextFileSync(`${ROOT}docs/recipes/${page}.md`);

/** Replaces text in a file, which must contain that text. */
export function edit(path: string, text: string, replacement: string) {
  const code = Deno.readTextFileSync(path);
  assert(code.includes(text), `${path} must contain ${text}`);
  Deno.writeTextFileSync(path, code.replace(text, replacement));
}

/** Makes an app from sections of the page, with the cases of `apps/<name>`, and db.ts in its folder `lib`. */
export function createApp(headings: string[], name: string, lib: string) {
  const dir = `${project.dir}/${name}`;
  const write = (path: string, code: string) => {
    mkdirSync(dirname(`${dir}/${path}`), { recursive: true });
    Deno.writeTextFileSync(`${dir}/${path}`, code);
  };
  cpSync(new URL(`apps/${name}`, import.meta.url), dir, { recursive: true });
  cpSync(new URL("apps/shared.ts", import.meta.url), `${dir}/${lib}/shared.ts`);
  write("package.json", `{ "type": "module" }`);

  const sections = read("frameworks").split(/^## /m).filter((text) => headings.includes(text.split("\n")[0]));
  for (const [path, code] of blocksOf(sections.join(""))) {
    write(path, code.replace("port: 8000", `port: ${PORT}, host: "127.0.0.1"`));
  }

  const data = blocksOf(read("data"));
  const files = new Set(["db.ts"]);
  for (const file of files) {
    const code = data.get(file)!;
    for (const [, imported] of code.matchAll(/from "\.\/(.+)"/g)) files.add(imported);
    write(`${lib}/${file}`, code.replace("new Pool({", "new Pool({ max: 2, idleTimeoutMillis: 0,"));
  }
  return dir;
}

/** Runs a build, and shows that it never connects to the address of the database. */
export async function buildWithoutDatabase(dir: string, ...args: string[]) {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  let connected = 0;
  (async () => {
    for await (const connection of listener) connected++, connection.close();
  })();
  const DATABASE_URL = `postgres://postgres@127.0.0.1:${listener.addr.port}/postgres`;
  await run(dir, ["nice", NODE, ...args], { ...ENV, DATABASE_URL });
  assertEquals(connected, 0);
}

/** Requests of the app wait here until the check lets them go on. */
function openGate() {
  let waiting: (() => void)[] = [];
  const server = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    () => new Promise((resolve) => waiting.push(() => resolve(new Response(null, { status: 204 })))),
  );
  const release = () => {
    for (const resume of waiting) resume();
    waiting = [];
  };
  return {
    url: `http://127.0.0.1:${server.addr.port}/`,
    /** Waits until `count` requests are at the gate. It fails if their `answers` come first. */
    reachedBy(count: number, answers: Promise<unknown>) {
      let early: unknown;
      answers.then((value) => early = value, (error) => early = error);
      return until(() => {
        assert(early === undefined, `answered before the gate: ${early}`);
        return waiting.length >= count;
      });
    },
    release,
    [Symbol.asyncDispose]: () => (release(), server.shutdown()),
  };
}

export type Service = Awaited<ReturnType<typeof launch>>;

/** Starts a server, and waits until it prints `ready`. */
export async function launch(dir: string, args: string[], ready: RegExp, env: Record<string, string> = {}) {
  await until(() => connections() === 0);
  takeStored();
  await using stack = new AsyncDisposableStack();
  const gate = stack.use(openGate());
  const child = stack.use(spawn([NODE, ...args], {
    cwd: dir,
    env: { ...ENV, DATABASE_URL: database.url, GATE_URL: gate.url, ...env },
    stdin: "null",
  }));
  await inTime(child.printed(ready));
  const owned = stack.move();
  return { ...child, gate, [Symbol.asyncDispose]: () => owned.disposeAsync() };
}

/** Starts a server whose database does not exist, and shows that the process ends with a failure. */
export async function exitsIfBootFails(dir: string, args: string[], env: Record<string, string>) {
  const DATABASE_URL = `${database.url}_missing`;
  await using service = await launch(dir, args, /the boot failed/, { ...env, DATABASE_URL });
  assertEquals((await inTime(service.done)).code, 1);
}

/** Gives the status, the target of a redirect, and the body, as one text. */
export async function send(path: string, init: RequestInit = {}) {
  const signal = AbortSignal.timeout(60_000);
  const headers = { origin: ORIGIN, ...init.headers };
  const response = await fetch(ORIGIN + path, {
    method: "POST",
    redirect: "manual",
    signal,
    ...init,
    headers,
  });
  const target = response.headers.get("location") ?? response.headers.get("x-action-redirect");
  return [response.status, target, await response.text()].filter(Boolean).join(" ");
}

export type Order = (item: string) => Promise<string>;

/** Orders each item, and compares the answer and whether the item was stored. */
export async function outcomes(order: Order, cases: Record<string, [RegExp, "stored" | "not stored"]>) {
  for (const [item, [expected, fate]] of Object.entries(cases)) {
    const answer = await order(item);
    assertMatch(answer, expected, `"${item}" must match ${expected}, but was answered with ${answer}`);
    assertEquals(takeStored(), fate === "stored" ? [item] : [], `"${item}" must be ${fate}`);
  }
}

/** Has twenty requests ask for a connection at the same moment. Gives the items that were stored. */
export async function twentyAtOnce({ gate }: Service, order: Order) {
  const answers = Promise.all(Array.from({ length: 20 }, (_, n) => order(`before${n}`)));
  await gate.reachedBy(20, answers);
  gate.release();
  for (const answer of await answers) assertMatch(answer, /^200/);
  assertEquals(connections(), 2);
  return takeStored();
}

/** Sends SIGTERM while a request for each item waits at the gate, and lets them go on once `isStopping`. */
export async function finishesOnSigterm(
  service: Service,
  order: Order,
  items: string[],
  isStopping: () => Promise<unknown> = () => service.printed(/closing: SIGTERM/),
) {
  const before = abandoned();
  const answers = Promise.all(items.map(order));
  await service.gate.reachedBy(items.length, answers);
  service.kill("SIGTERM");
  await inTime(isStopping());
  service.gate.release();
  for (const answer of await answers) assertMatch(answer, /^200/);
  const { code, stderr } = await inTime(service.done);
  assertEquals(code, 0, stderr);
  assertMatch(stderr, /closed in/);
  assertEquals(takeStored(), items.toSorted());
  await until(() => connections() === 0);
  assertEquals(abandoned(), before, "the pool must have closed its connections");
}

export const portIsClosed = () =>
  until(() =>
    Deno.connect({ hostname: "127.0.0.1", port: Number(PORT) }).then((open) => open.close(), () => true)
  );
