// GraphQL Yoga and tRPC, which have no build of their own, and run under `App.run`.

import { assertEquals, assertMatch, assertRejects } from "@std/assert";
import { TSC } from "../support/project.ts";
import {
  buildWithoutDatabase,
  connections,
  createApp,
  edit,
  finishesOnSigterm,
  inTime,
  launch,
  MODULES,
  openTransactions,
  type Order,
  ORIGIN,
  outcomes,
  send,
  takeStored,
  twentyAtOnce,
  until,
} from "./project.ts";

const post = (path: string, body: unknown, init?: RequestInit) =>
  send(path, { headers: { "content-type": "application/json" }, body: JSON.stringify(body), ...init });

const EVENTS = { method: "GET", headers: { accept: "text/event-stream" } };
const REFUSED = /Cannot use the transaction outside an operation/;

interface Api {
  readonly name: string;
  /** The recipe's example, which cases.ts replaces. */
  readonly example: string;
  readonly orderFromExample: Order;
  order(item: string, init?: RequestInit): Promise<string>;
  /** Orders through a resolver that lacks the wrapper. */
  readonly orderUnwrapped: Order;
  askForUser(): Promise<string>;
  subscribe(name: string): Promise<string>;
  ownSteps(t: Deno.TestContext): Promise<void>;
}

function check(heading: string, api: Api) {
  const { name, example, orderFromExample, ownSteps } = api;
  const order: Order = (item) => api.order(item);
  const dir = createApp(["A scope for each operation", heading], name, ".");
  const start = (main: string) => launch(dir, [main], /ready in/, { NODE_ENV: "production" });

  /** Starts the recipe's server on the cases, with the bean `user` and a time for the drain. */
  function startCases(stopTimeout: string) {
    const main = `${dir}/cases_main.ts`;
    Deno.copyFileSync(`${dir}/main.ts`, main);
    edit(main, `"./${example}";`, `"./cases.ts";\nimport { user } from "./user.ts";`);
    edit(main, "web]);", `web, user], { stopTimeout: "${stopTimeout}", releaseTimeout: "1 hour" });`);
    return start(main);
  }
  Deno.copyFileSync(new URL("apps/user.ts", import.meta.url), `${dir}/user.ts`);
  edit(
    `${dir}/shared.ts`,
    `, tx } from "./db.ts";`,
    ` } from "./db.ts";\nimport { tx } from "./operation.ts";`,
  );

  Deno.test(`${heading}: the recipe compiles with no database, and runs as it is written`, async () => {
    const flags = [...TSC.slice(2), "--noEmit", "--skipLibCheck", "--ignoreConfig"];
    await buildWithoutDatabase(dir, `${MODULES}/typescript/bin/tsc`, ...flags, "main.ts");
    await using _ = await start("main.ts");
    await outcomes(orderFromExample, { twine: [/^200 .*"twine"/, "stored"] });
  });

  Deno.test(`${heading}: the server`, async (t) => {
    await using service = await startCases("1 minute");
    await t.step("boots before the first request", () => assertEquals(connections(), 1));
    await ownSteps(t);
    await t.step("a write that lacks the wrapper is refused, and the log says why", async () => {
      await outcomes(api.orderUnwrapped, { throw: [/"error/, "not stored"], ok: [/"error/, "not stored"] });
      await inTime(service.printed(REFUSED));
    });
    await t.step("an operation's beans get the request", async () => {
      assertMatch(await api.askForUser(), new RegExp(`^200 .*"${ORIGIN}"`));
    });
    await t.step("a client that hangs up frees the transaction at once, and nothing is stored", async () => {
      const client = new AbortController();
      const answer = api.order("inside", { signal: client.signal });
      await service.gate.reachedBy(1, answer);
      assertEquals(openTransactions(), 1);
      client.abort();
      await assertRejects(() => answer);
      await until(() => openTransactions() === 0).finally(service.gate.release);
      assertEquals(takeStored(), []);
    });
    await t.step("each event of a subscription commits or fails by itself", async () => {
      const answer = api.subscribe("events");
      await service.gate.reachedBy(1, answer);
      const storedEarly = takeStored();
      service.gate.release();
      assertMatch(await answer, /"a"[^]*"inside"[^]*error/);
      assertEquals([storedEarly, takeStored(), openTransactions()], [["a"], ["inside"], 0]);
    });
    await t.step("a subscription cannot take the request's transaction", async () => {
      assertMatch(await api.subscribe("unwrappedEvents"), /error/);
      assertEquals(takeStored(), []);
    });
    await t.step("twenty requests pass on a pool of two", async () => {
      assertEquals((await twentyAtOnce(service, order)).length, 20);
    });
    await t.step(
      "SIGTERM finishes requests, and releases the pool",
      () => finishesOnSigterm(service, order, ["before", "inside"]),
    );
  });

  Deno.test(`${heading}: an operation that outlasts the drain is rolled back`, async () => {
    await using service = await startCases("200 millis");
    const answer = order("inside");
    await service.gate.reachedBy(1, answer);
    service.kill("SIGTERM");
    await assertRejects(() => answer);
    // The operation is still at the gate, so the process can end only if the operation was aborted.
    await inTime(service.done);
    assertEquals(takeStored(), []);
  });
}

const mutate = (fields: string, init?: RequestInit) =>
  post("/graphql", { query: `mutation { ${fields} }` }, init);
const mutation = (item: string, init?: RequestInit) => mutate(`order(item: "${item}") { item }`, init);

check("GraphQL Yoga", {
  name: "yoga",
  example: "schema.ts",
  orderFromExample: (item) => mutate(`order(item: "${item}")`),
  order: mutation,
  orderUnwrapped: (item) => mutate(`unwrapped(item: "${item}")`),
  askForUser: () => mutate("user"),
  subscribe: (name) => send(`/graphql?query=subscription{${name}}`, EVENTS),
  async ownSteps(t) {
    await t.step("a mutation, with Yoga's own errors", () =>
      outcomes(mutation, {
        ok: [/^200 {"data":{"order":{"item":"ok"}}}/, "stored"],
        error: [/^200 .*"message":"Taken".*"order":null/, "not stored"],
        refuse: [/^200 .*"message":"Refused".*"order":null/, "not stored"],
        throw: [/^200 .*"message":"Unexpected error.".*"order":null/, "not stored"],
        commit: [/^200 .*"message":"Unexpected error.".*"order":null/, "not stored"],
      }));
    await t.step(
      "a mutation that returns a list of promises",
      () =>
        outcomes((item) => mutate(`orderAll(item: "${item}")`), {
          ok: [/^200 {"data":{"orderAll":\["ok"\]}}/, "stored"],
          throw: [/^200 .*"orderAll":null/, "not stored"],
          refuse: [/^200 .*"Refused".*"orderAll":null/, "not stored"],
        }),
    );
    await t.step("of several mutations in a request, those that give data are stored", async () => {
      const fields = ["a", "throw", "b"].map((item) => `${item}: order(item: "${item}") { item }`);
      assertMatch(await mutate(fields.join(" ")), /"data":{"a":{"item":"a"},"throw":null,"b":{"item":"b"}}/);
      assertEquals(takeStored(), ["a", "b"]);
    });
    await t.step(
      "a field of the result is resolved after the commit",
      () =>
        outcomes((item) => mutate(`order(item: "${item}") { broken }`), {
          ok: [/"message":"Broken"/, "stored"],
        }),
    );
    await t.step("a field of the result cannot write", async () => {
      assertMatch(await mutate(`order(item: "ok") { writing }`), /"errors".*"writing":null/);
      assertEquals(takeStored(), ["ok"]);
    });
  },
});

const procedure = (item: string, init?: RequestInit) => post("/order", item, init);
const batch = (items: string[]) => post(`/${items.map(() => "order")}?batch=1`, { ...items });

check("tRPC", {
  name: "trpc",
  example: "router.ts",
  orderFromExample: procedure,
  order: procedure,
  orderUnwrapped: (item) => post("/unwrapped", item),
  askForUser: () => post("/user", null),
  subscribe: (name) => send(`/${name}`, EVENTS),
  async ownSteps(t) {
    await t.step("a procedure, with tRPC's own errors", () =>
      outcomes(procedure, {
        ok: [/^200 {"result":{"data":"ok"}}/, "stored"],
        error: [/^409 {"error":{"message":"Taken"/, "not stored"],
        output: [/^500 {"error":{"message":"Output validation failed"/, "not stored"],
        throw: [/^500 {"error":.*INTERNAL_SERVER_ERROR/, "not stored"],
        commit: [/^500 {"error":.*INTERNAL_SERVER_ERROR/, "not stored"],
      }));
    await t.step(
      "a server-side caller shares its procedure's transaction",
      () =>
        outcomes((item) => post("/checkout", item), {
          ok: [/^200/, "stored"],
          error: [/^409/, "not stored"],
        }),
    );
    await t.step(
      "a scope with no request, as a job has, may write",
      () => outcomes((item) => post("/job", item), { ok: [/^200/, "stored"], throw: [/^500/, "not stored"] }),
    );
    await t.step("of a batch that is larger than the pool, the calls that give data are stored", async () => {
      assertMatch(await batch(["a", "throw", "b", "error", "commit", "c"]), /^207/);
      assertEquals(takeStored(), ["a", "b", "c"]);
    });
  },
});
