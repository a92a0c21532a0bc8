// GraphQL Yoga and tRPC, which have no build of their own, and run under `App.run`.

import { assertEquals, assertMatch } from "@std/assert";
import { TSC } from "../install/project.ts";
import {
  buildWithoutDatabase,
  connections,
  createApp,
  finishesOnSigterm,
  launch,
  MODULES,
  type Order,
  outcomes,
  send,
  takeStored,
  twentyAtOnce,
} from "./project.ts";

const post = (path: string, body: unknown) =>
  send(path, { headers: { "content-type": "application/json" }, body: JSON.stringify(body) });

interface Api {
  readonly name: string;
  /** The recipe's example, which cases.ts replaces. */
  readonly example: string;
  readonly orderFromExample: Order;
  readonly order: Order;
  ownSteps(t: Deno.TestContext): Promise<void>;
}

function check(heading: string, { name, example, orderFromExample, order, ownSteps }: Api) {
  const dir = createApp(heading, name, ".");
  const start = () => launch(dir, ["main.ts"], /ready in/, { NODE_ENV: "production" });

  Deno.test(`${heading}: the recipe compiles with no database, and runs as it is written`, async () => {
    const flags = [...TSC.slice(2), "--noEmit", "--skipLibCheck", "--ignoreConfig"];
    await buildWithoutDatabase(dir, `${MODULES}/typescript/bin/tsc`, ...flags, "main.ts");
    await using _ = await start();
    await outcomes(orderFromExample, { twine: [/^200 .*"twine"/, "stored"] });
  });

  Deno.test(`${heading}: the server`, async (t) => {
    Deno.copyFileSync(`${dir}/cases.ts`, `${dir}/${example}`);
    await using service = await start();
    await t.step("boots before the first request", () => assertEquals(connections(), 1));
    await ownSteps(t);
    await t.step("twenty requests pass on a pool of two", async () => {
      assertEquals((await twentyAtOnce(service, order)).length, 20);
    });
    await t.step(
      "SIGTERM finishes requests, and releases the pool",
      () => finishesOnSigterm(service, order, ["before", "inside"]),
    );
  });
}

const mutate = (fields: string) => post("/graphql", { query: `mutation { ${fields} }` });
const mutation: Order = (item) => mutate(`order(item: "${item}") { item }`);

check("GraphQL Yoga", {
  name: "yoga",
  example: "schema.ts",
  orderFromExample: (item) => mutate(`order(item: "${item}")`),
  order: mutation,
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
  },
});

const procedure: Order = (item) => post("/order", item);
const batch = (items: string[]) => post(`/${items.map(() => "order")}?batch=1`, { ...items });

check("tRPC", {
  name: "trpc",
  example: "router.ts",
  orderFromExample: procedure,
  order: procedure,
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
    await t.step("of a batch that is larger than the pool, the calls that give data are stored", async () => {
      assertMatch(await batch(["a", "throw", "b", "error", "commit", "c"]), /^207/);
      assertEquals(takeStored(), ["a", "b", "c"]);
    });
  },
});
