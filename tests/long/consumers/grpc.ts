// The recipe for gRPC. The ledger: the calls that were answered with OK are exactly the rows.
// It runs on Node alone, because a gRPC server with no Beanpole in it already crashes Deno 2.9.6.

import { assert, assertEquals, assertMatch } from "@std/assert";
import {
  begin,
  client,
  edit,
  endsCleanly,
  failSomeCommits,
  holdInserts,
  items,
  launch,
  NODE,
  stored,
  terminate,
  test,
  until,
} from "./project.ts";

const SERVER = "grpc_server.ts";

const place = (...placed: string[]) => client("grpc_client.mjs", "place", ...placed);

/** The items of the calls that ended with `status`, from what the client has printed. */
const answered = (printed: string, status: string) =>
  printed.split("\n").filter((line) => line.endsWith(` ${status}`)).map((line) => line.split(" ")[0]).sort();

/** Thirty calls at once, of which three fail at their commit. */
async function withFailedCommits() {
  failSomeCommits();
  await using server = await launch(NODE, SERVER);
  const printed = await place(...items(30));
  await terminate(server);
  return { printed, log: await endsCleanly(server) };
}

/** The rows after a call that was cancelled while its insert was waiting. */
async function afterCancellation(): Promise<string[]> {
  await using server = await launch(NODE, SERVER);
  await using hold = await holdInserts();
  await using caller = begin(NODE, "grpc_client.mjs", "cancel", "twine");
  await hold.untilWaiting(1);
  caller.kill("SIGTERM");
  assertEquals((await caller.done).stdout, "twine CANCELLED\n");
  hold.open();
  await terminate(server);
  assert(!(await endsCleanly(server)).includes("/Orders/Place"), "a cancellation is no failure to log");
  return stored();
}

/** Gives the server a bean that replaces `db` at each SIGUSR2. */
function addReplacer(): void {
  const replacer = `Bean.define("replacer", {
    start(_self, _deps, { app, defer }) {
      let count = 0;
      const replace = () => app.replace(db).then(() => console.log("replaced", ++count));
      process.on("SIGUSR2", replace);
      defer(() => process.off("SIGUSR2", replace));
    },
  })`;
  edit(SERVER, "App.run([", `$&${replacer}, `);
}

/** What a client prints while `db` is replaced under its calls: `times` times, or until a call fails. */
async function throughReplacements(times: number): Promise<string> {
  addReplacer();
  await using server = await launch(NODE, SERVER);
  await using caller = begin(NODE, "grpc_client.mjs", "load");
  await caller.printed(/OK/);
  let hasFailed = false;
  caller.printed(/UNAVAILABLE|INTERNAL/).then(() => hasFailed = true, () => {});
  for (let count = 1; count <= times && !hasFailed; count++) {
    server.kill("SIGUSR2");
    await server.printed(new RegExp(`replaced ${count}\n`));
    const before = stored().length;
    await until(() => hasFailed || stored().length > before);
  }
  caller.kill("SIGTERM");
  const { stdout } = await caller.done;
  await terminate(server);
  await endsCleanly(server);
  return stdout;
}

test("gRPC: each call has its own transaction, and is answered after the commit", async () => {
  const { printed, log } = await withFailedCommits();
  assertEquals([answered(printed, "OK"), answered(printed, "INTERNAL").length], [stored(), 3]);
  assertEquals(stored().length, 27);
  assertMatch(log, /\/Orders\/Place[^]*commit refused/);
});

test("gRPC: a cancelled call rolls back", async () => assertEquals(await afterCancellation(), []));

test("gRPC: SIGTERM refuses new calls, and answers the running ones", async () => {
  await using server = await launch(NODE, SERVER);
  await using hold = await holdInserts();
  await using caller = begin(NODE, "grpc_client.mjs", "place", ...items(5));
  await hold.untilWaiting(5);
  await terminate(server);
  assertEquals(await place("late"), "late UNAVAILABLE");
  hold.open();
  assertEquals([answered((await caller.done).stdout, "OK"), stored()], [items(5), items(5)]);
  await endsCleanly(server);
});

test("gRPC: no call fails while the database's bean is replaced", async () => {
  const printed = await throughReplacements(10);
  assertEquals(printed.trim().split("\n").filter((line) => !line.endsWith(" OK")), []);
  assertEquals(answered(printed, "OK"), stored());
  console.log(`${stored().length} calls`);
});

test("gRPC, control: a server that answers before the commit says OK for calls that have no row", async () => {
  edit(SERVER, ".values(call.request)", "$&.then(() => reply(null, {}))");
  edit(SERVER, /\}\)\.then\([^]*?^ {6}\}\);/m, "}).catch(() => {});");
  const { printed } = await withFailedCommits();
  assertEquals([answered(printed, "OK").length, stored().length], [30, 27]);
});

test("gRPC, control: without the signal, a cancelled call is stored", async () => {
  edit(SERVER, "signal: cancelled.signal,", "");
  assertEquals(await afterCancellation(), ["twine"]);
});

test("gRPC, control: a server that needs the database itself is rebuilt with it, and calls fail", async () => {
  edit(SERVER, "needs: {", "needs: { db,");
  assert(answered(await throughReplacements(200), "UNAVAILABLE").length > 0);
});
