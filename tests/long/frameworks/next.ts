// Only the built server is run, because the dev server asks a registry for newer versions.

import { assertEquals, assertMatch } from "@std/assert";
import {
  buildWithoutDatabase,
  connections,
  createApp,
  exitsIfBootFails,
  finishesOnSigterm,
  launch,
  MODULES,
  type Order,
  outcomes,
  PORT,
  portIsClosed,
  send,
  takeStored,
  twentyAtOnce,
} from "./project.ts";

const dir = createApp(["Next.js"], "next", "lib");
const NEXT = `${MODULES}/next/dist/bin/next`;
const START = [NEXT, "start", "--hostname", "127.0.0.1", "--port", PORT];
const ENV = { NEXT_MANUAL_SIG_HANDLE: "true" };

const route: Order = (item) => send(`/route/${item}`);
const page: Order = (item) => send(`/page/${item}`, { method: "GET" });

/** Submits the form as a browser does, with or without JavaScript. */
const action = (hasJavaScript: boolean): Order => async (item) => {
  const [field, id] = (await send("/form", { method: "GET" })).match(/\$ACTION_ID_(\w+)/)!;
  const body = new FormData();
  if (hasJavaScript) {
    body.set("_1_item", item);
    body.set("0", `["$K1"]`);
  } else {
    body.set(field, "");
    body.set("item", item);
  }
  return send("/form", { body, headers: hasJavaScript ? { "next-action": id } : {} });
};

Deno.test("Next.js: the build needs no database, and the recipe type-checks", () =>
  buildWithoutDatabase(dir, NEXT, "build"));

Deno.test("Next.js: a failed boot ends the process", () => exitsIfBootFails(dir, START, ENV));

Deno.test("Next.js: the built server", async (t) => {
  await using service = await launch(dir, START, /ready in/, ENV);

  await t.step("boots before the first request", () => assertEquals(connections(), 1));
  await t.step("the recipe's route works after a page view", async () => {
    const home = () => send("/", { method: "GET" });
    assertMatch(await home(), /^200 [^]*<p>0 orders/);
    assertMatch(await send("/orders/twine"), /^201/);
    assertMatch(await home(), /^200 [^]*<p>1 orders/);
    assertEquals(takeStored(), ["twine"]);
  });
  await t.step("a route", () =>
    outcomes(route, {
      ok: [/^200 done/, "stored"],
      redirect: [/^307 \//, "stored"],
      sorry: [/^307 \/sorry/, "not stored"],
      permanent: [/^308 \//, "stored"],
      refuse: [/^400 done/, "not stored"],
      unauthorized: [/^401/, "not stored"],
      forbidden: [/^403/, "not stored"],
      missing: [/^404/, "not stored"],
      throw: [/^500/, "not stored"],
      commit: [/^500/, "not stored"],
    }));
  await t.step("a page, with its error pages", () =>
    outcomes(page, {
      ok: [/^200 [^]*<p>done/, "stored"],
      redirect: [/^307 \//, "stored"],
      permanent: [/^308 \//, "stored"],
      unauthorized: [/^401/, "not stored"],
      forbidden: [/^403/, "not stored"],
      missing: [/^404 [^]*Custom not-found page/, "not stored"],
      throw: [/^500 [^]*id="__next_error__"/, "not stored"],
      commit: [/^500 [^]*id="__next_error__"/, "not stored"],
    }));
  for (const hasJavaScript of [false, true]) {
    await t.step(
      `an action, ${hasJavaScript ? "with" : "without"} JavaScript`,
      () =>
        outcomes(action(hasJavaScript), {
          ok: [/^200/, "stored"],
          redirect: [/^(200|303) \//, "stored"],
          permanent: [/^(200|303) \//, "stored"],
          refuse: [/^200/, "not stored"],
          unauthorized: [/^40[14]/, "not stored"], // without JavaScript, Next.js answers these two with 404
          forbidden: [/^40[34]/, "not stored"],
          missing: [/^404/, "not stored"],
          throw: [/^500/, "not stored"],
          commit: [/^500/, "not stored"],
        }),
    );
  }
  await t.step("twenty requests that each nest two calls pass on a pool of two", async () => {
    assertEquals((await twentyAtOnce(service, (item) => route(`${item}nested`))).length, 40);
  });
  await t.step(
    "SIGTERM finishes requests, even one that has no scope yet, and releases the pool",
    () => finishesOnSigterm(service, route, ["outside", "before", "inside"], portIsClosed),
  );
});
