import { globSync } from "node:fs";
import { assertEquals, assertMatch } from "@std/assert";
import {
  buildWithoutDatabase,
  connections,
  createApp,
  exitsIfBootFails,
  finishesOnSigterm,
  inTime,
  launch,
  MODULES,
  type Order,
  ORIGIN,
  outcomes,
  PORT,
  portIsClosed,
  send,
  takeStored,
  twentyAtOnce,
  until,
} from "./project.ts";

const dir = createApp(["SvelteKit"], "sveltekit", "src/lib/server");
const VITE = `${MODULES}/vite/bin/vite.js`;
const ENV = { HOST: "127.0.0.1", PORT, ORIGIN };

const endpoint: Order = (item) => send(`/endpoint/${item}`);
const page: Order = (item) => send(`/load/${item}`, { method: "GET", headers: { accept: "text/html" } });
const navigation: Order = (item) => send(`/load/${item}/__data.json`, { method: "GET" });
const form = (accept: string): Order => (item) =>
  send(`/form/${item}`, { headers: { accept }, body: new URLSearchParams() });

function command(item: string) {
  const code = globSync(`${dir}/build/client/**/*.js`).map((file) => Deno.readTextFileSync(file)).join();
  const [, id] = code.match(/["`](\w+\/order)["`]/)!;
  return send(`/_app/remote/${id}`, {
    headers: { "content-type": "application/json", "x-item": item },
    body: JSON.stringify({ payload: "", refreshes: [] }),
  });
}

Deno.test("SvelteKit: the build needs no database, and the recipe type-checks", async () => {
  await buildWithoutDatabase(dir, VITE, "build");
  await buildWithoutDatabase(dir, `${MODULES}/typescript/bin/tsc`, "--noEmit");
});

Deno.test("SvelteKit: a failed boot ends the process", () => exitsIfBootFails(dir, ["build"], ENV));

Deno.test("SvelteKit: the built server", async (t) => {
  await using service = await launch(dir, ["build"], /Listening on/, ENV);

  await t.step("boots before the first request", () => assertEquals(connections(), 1));
  await t.step(
    "the recipe's route",
    () => outcomes((item) => send(`/orders/${item}`), { twine: [/^201/, "stored"] }),
  );
  await t.step("an endpoint", () =>
    outcomes(endpoint, {
      ok: [/^200 done/, "stored"],
      redirect: [/^303 \//, "stored"],
      refuse: [/^400 done/, "not stored"],
      error: [/^409 .*Taken/, "not stored"],
      throw: [/^500 .*Internal Error/, "not stored"],
      commit: [/^500 .*Internal Error/, "not stored"],
    }));
  await t.step("a page, with its error pages", () =>
    outcomes(page, {
      ok: [/^200 [^]*<p>done/, "stored"],
      redirect: [/^303 \//, "stored"],
      error: [/^409 [^]*Custom error page/, "not stored"],
      throw: [/^500 [^]*Custom error page/, "not stored"],
      render: [/^500 [^]*Custom error page/, "not stored"],
      commit: [/^500 <p>Fallback error page: Internal Error/, "not stored"],
    }));
  await t.step("a navigation in the client, whose status is 200 when load fails", () =>
    outcomes(navigation, {
      ok: [/^200 .*"ok"/, "stored"],
      aside: [/^200 .*"aside"/, "stored"], // only a promise that it streams fails
      redirect: [/^200 {"type":"redirect"/, "stored"],
      error: [/^200 .*"type":"error".*Taken/, "not stored"],
      throw: [/^200 .*"type":"error".*Internal Error/, "not stored"],
      commit: [/^500 .*Internal Error/, "not stored"],
    }));
  await t.step("a plain form", () =>
    outcomes(form("text/html"), {
      ok: [/^200 [^]*<p>done/, "stored"],
      redirect: [/^303 \//, "stored"],
      sorry: [/^303 \/sorry/, "not stored"],
      refuse: [/^400 [^]*<p>refused/, "not stored"],
      error: [/^409 [^]*Custom error page/, "not stored"],
      throw: [/^500 [^]*Custom error page/, "not stored"],
      commit: [/^500 <p>Fallback error page/, "not stored"],
    }));
  await t.step("an enhanced form", () =>
    outcomes(form("application/json"), {
      ok: [/^200 {"type":"success"/, "stored"],
      redirect: [/^200 {"type":"redirect"/, "stored"],
      refuse: [/^400 {"type":"failure"/, "not stored"],
      error: [/^409 {"type":"error"/, "not stored"],
      throw: [/^500 {"type":"error"/, "not stored"],
      commit: [/^500 .*Internal Error/, "not stored"],
    }));
  await t.step("a remote command", () =>
    outcomes(command, {
      ok: [/^200 {"type":"result"/, "stored"],
      refresh: [/^200 {"type":"result".*Internal Error/, "stored"], // only the query that it refreshes fails
      error: [/^200 {"type":"error".*Taken/, "not stored"],
      throw: [/^200 {"type":"error"/, "not stored"],
      commit: [/^500 .*Internal Error/, "not stored"],
    }));
  await t.step("a promise that load streams runs after the commit, and cannot write", async () => {
    const answer = navigation("stream");
    await service.gate.reachedBy(1, answer);
    await until(() => takeStored().includes("stream"));
    service.gate.release();
    assertMatch(await answer, /^200 [^]*"type":"chunk".*"error"/);
    assertEquals(takeStored(), []);
  });
  await t.step("event.fetch shares the transaction of its caller, whose answer decides", async () => {
    assertMatch(await send("/nested/outer?inner=throw"), /^500/);
    assertEquals(takeStored(), []);
    assertMatch(await send("/nested/ignore?inner=throw"), /^200/);
    assertEquals(takeStored(), ["ignore", "throw"]);
  });
  await t.step("twenty requests that each use event.fetch pass on a pool of two", async () => {
    assertEquals((await twentyAtOnce(service, (item) => send(`/nested/${item}?inner=inner`))).length, 40);
  });
  await t.step(
    "SIGTERM finishes requests, and releases the pool",
    () => finishesOnSigterm(service, endpoint, ["before", "inside"], portIsClosed),
  );
});

Deno.test("SvelteKit: the dev server boots at the first request, and keeps one pool through edits", async () => {
  const args = [VITE, "dev", "--host", "127.0.0.1", "--port", PORT, "--strictPort"];
  await using service = await launch(dir, args, /Local:/);
  assertEquals(connections(), 0);
  const pid = () => send("/pid", { method: "GET" });
  const first = await pid();
  assertMatch(first, /^200 \d+$/);

  const edited = ["hooks.server.ts", "routes/pid/+server.ts", "hooks.server.ts", "hooks.server.ts"];
  for (const [n, file] of edited.entries()) {
    Deno.writeTextFileSync(`${dir}/src/${file}`, `console.log("edit ${n} is loaded");\n`, { append: true });
    let isLoaded = false;
    service.printed(new RegExp(`edit ${n} is loaded`)).then(() => isLoaded = true, () => {});
    await until(async () => (await pid(), isLoaded));
    assertEquals([await pid(), connections()], [first, 1], `after an edit of ${file}`);
  }
  await inTime(service.printed(/(another app has been attached[^]*){3}/));
});
