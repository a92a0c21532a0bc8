import {
  assertEquals,
  assertRejects,
  assertStrictEquals,
  assertStringIncludes,
  assertThrows,
} from "@std/assert";
import * as Exit from "effect/Exit";
import { Bean, ClosedError, CloseError, WiringError } from "@beanpole/core";
import { timed } from "../support/app.ts";
import { gate, hang, isPending, key, type Spec, summary, throws } from "../support/beans.ts";
import { idle } from "../support/clock.ts";

/** An outbox that needs a transaction. `story` has their commits, and how each saw its scope end. */
async function setUp(outbox: Spec = {}, tx: Spec = {}) {
  const tools = timed();
  const story: string[] = [];
  const bean = (name: string, spec: Spec) =>
    tools.t.bean(name, {
      lifetime: "scoped",
      ...spec,
      commit: (...args) => (story.push(`commit ${name}`), spec.commit?.(...args)),
      release: (_self, _deps, { exit }) => story.push(`${name} ${exit._tag}`),
    });
  const app = await tools.start([
    tools.t.bean("Pool"),
    bean("Tx", { needs: ["Pool"], ...tx }),
    bean("Outbox", { needs: ["Tx"], ...outbox }),
  ]);
  return { ...tools, app, story, work: () => app.withScope((scope) => scope.resolve(key("Outbox"))) };
}

const COMMITTED = ["commit Outbox", "commit Tx", "Outbox Success", "Tx Success"];
const ROLLED_BACK = ["Outbox Failure", "Tx Failure"];

Deno.test("dependents commit first, before anything is released and before withScope resolves", async () => {
  const slow = gate();
  const { app, story, work } = await setUp({}, { commit: slow.wait });
  const working = work();
  assertEquals([await isPending(working), story], [true, COMMITTED.slice(0, 2)]);
  slow.open();
  await working;
  assertEquals(story, COMMITTED);
  await app.close();
});

Deno.test("work that fails commits nothing", async () => {
  const { app, story } = await setUp();
  await assertRejects(() => app.withScope((scope) => scope.resolve(key("Outbox")).then(throws("no"))));
  assertEquals(story, ROLLED_BACK);
  await app.close();
});

Deno.test("the first failure skips the rest, the caller gets it, and the scope ends as a failure", async () => {
  const conflict = new Error("conflict");
  const { app, story, work, told } = await setUp({ commit: throws(conflict) });
  assertStrictEquals(await assertRejects(work), conflict);
  const scope = app.scope();
  await scope.resolve(key("Outbox"));
  assertStrictEquals(await assertRejects(() => scope.close()), conflict);
  await scope[Symbol.asyncDispose]();
  assertEquals([story, told()], [["commit Outbox", ...ROLLED_BACK, "commit Outbox", ...ROLLED_BACK], []]);
  await app.close();
});

Deno.test("scope.close commits once, unless it is given a failure", async () => {
  const { app, story } = await setUp();
  {
    await using scope = app.scope();
    await scope.resolve(key("Outbox"));
    await Promise.all([scope.close(), scope.close()]);
  }
  assertEquals([story.splice(0), app.report().warnings], [COMMITTED, []]);
  await app.withScope((scope) => scope.resolve(key("Outbox")).then(() => scope.close()));
  assertEquals(story.splice(0), COMMITTED);
  const scope = app.scope();
  await scope.resolve(key("Outbox"));
  await scope.close(Exit.fail("no"));
  assertEquals(story, ROLLED_BACK);
  await app.close();
});

Deno.test("disposal alone never commits, and a warning says what to write", async () => {
  const { app, story } = await setUp();
  {
    await using scope = app.scope();
    await scope.resolve(key("Outbox"));
  }
  assertEquals(story, ROLLED_BACK);
  assertStringIncludes(app.report().warnings[0].message, "await scope.close()");
  await app.close();
});

Deno.test("a bean that a commit builds commits too", async () => {
  const { app, story, work } = await setUp({ needs: ["Tx()"], commit: (_, { Tx }) => Tx() });
  await work();
  assertEquals(story, COMMITTED);
  await app.close();
});

Deno.test("a scope whose task has failed commits nothing", async () => {
  const { app, story } = await setUp({ init: (_self, _deps, { fork }) => fork(throws("no")) });
  await assertRejects(() => app.withScope((scope) => scope.resolve(key("Outbox")).then(idle)));
  assertEquals(story, ROLLED_BACK);
  await app.close();
});

Deno.test("a commit that hangs is named at releaseTimeout, and the scope ends as a failure", async () => {
  const { app, clock, story, work } = await setUp({ commit: hang });
  const { errors } = await assertRejects(() => clock.through(work()), CloseError, "releaseTimeout");
  assertEquals([summary(errors), story], [["commit Outbox"], ["commit Outbox", ...ROLLED_BACK]]);
  await app.close();
});

for (const way of ["close", "replace"] as const) {
  Deno.test(`a ${way} releases nothing under a commit`, async () => {
    const slow = gate();
    const { t, app, story, work } = await setUp({ commit: slow.wait });
    const working = work();
    await slow.reached;
    const ending = way === "close" ? app.close() : app.replace(t.bean("Pool"));
    assertEquals([await isPending(ending), t.of("release")], [true, []]);
    slow.open();
    await Promise.all([working, ending]);
    assertEquals(story, COMMITTED);
    await app.close();
  });

  Deno.test(`a scope that a ${way} has cut cannot then seem to commit`, async () => {
    const { t, app, story } = await setUp();
    const scope = app.scope();
    await scope.resolve(key("Outbox"));
    await (way === "close" ? app.close() : app.replace(t.bean("Pool")));
    await assertRejects(() => scope.close(), ClosedError);
    assertEquals(story, ROLLED_BACK);
    await app.close();
  });
}

Deno.test("setRollbackOnly stores nothing, keeps the scope open, and lets withScope resolve", async () => {
  const { app, story, told } = await setUp();
  const value = await app.withScope(async ({ resolve, setRollbackOnly }) => {
    await resolve(key("Tx"));
    setRollbackOnly();
    await resolve(key("Outbox"));
    return "the answer";
  });
  assertEquals([value, story.splice(0)], ["the answer", ROLLED_BACK]);
  const scope = app.scope();
  await scope.resolve(key("Outbox"));
  scope.setRollbackOnly();
  await scope.close();
  assertEquals([story, told(), app.report().warnings], [ROLLED_BACK, [], []]);
  await app.close();
});

Deno.test("setRollbackOnly makes a failure of a scope that has no commit hook", async () => {
  const { t, start } = timed();
  const exits: string[] = [];
  await using app = await start([
    t.bean("Plain", { lifetime: "scoped", release: (_self, _deps, { exit }) => exits.push(exit._tag) }),
  ]);
  await app.withScope((scope) => scope.resolve(key("Plain")).then(scope.setRollbackOnly));
  assertEquals(exits, ["Failure"]);
});

Deno.test("setRollbackOnly throws once the commit has begun, and changes nothing", async () => {
  const slow = gate();
  const { app, story } = await setUp({ commit: slow.wait });
  const scope = app.scope();
  await scope.resolve(key("Outbox"));
  const closing = scope.close();
  await slow.reached;
  assertThrows(scope.setRollbackOnly, ClosedError, "its commit has begun");
  slow.open();
  await closing;
  assertThrows(scope.setRollbackOnly, ClosedError);
  assertEquals(story, COMMITTED);
  await app.close();
});

Deno.test("work that has ended its own scope without a commit is not reported as a success", async () => {
  const { app, story } = await setUp();
  for (const dispose of [true, false]) {
    const work = app.withScope(async (scope) => {
      await scope.resolve(key("Outbox"));
      await (dispose ? scope[Symbol.asyncDispose]() : scope.close(Exit.fail("no")));
    });
    await assertRejects(() => work, ClosedError, "setRollbackOnly");
    assertEquals(story.splice(0), ROLLED_BACK);
  }
  await app.close();
});

Deno.test("once work is stored its caller is told of success, and a cleanup that fails goes to onEvent", async () => {
  const { app, story, work, told } = await setUp({ init: (_self, _deps, { defer }) => defer(throws("no")) });
  await work();
  assertEquals([story, told()], [COMMITTED, ["release Outbox"]]);
  await app.close();
});

Deno.test("a close that gives up on a scope during its last commit hook does not undo that commit", async () => {
  const { app, clock, story } = await setUp({}, { commit: () => clock.sleep(20_000) });
  const working = app.withScope((scope) => scope.resolve(key("Outbox")).then(() => clock.sleep(20_000)));
  await assertRejects(() => clock.through(app.close()), CloseError, "did not finish");
  await working;
  assertEquals(story, COMMITTED);
});

Deno.test("a scope may be given the value of a scoped bean, whose hooks then do not run", async () => {
  const { t, app, story } = await setUp();
  const outbox = await app.withScope((scope) => scope.resolve(key("Outbox")), [
    Bean.value(key("Tx"), "mine"),
  ]);
  assertEquals([outbox.Tx, t.of("acquire")], ["mine", ["Pool", "Outbox"]]);
  assertEquals(story, ["commit Outbox", "Outbox Success"]);
  assertThrows(() => app.scope([Bean.value(key("Pool"), 1)]), WiringError, "is not an input");
  await app.close();
});

Deno.test("an optional input is undefined in a scope that was not given it", async () => {
  const { t, start } = timed();
  const User = key("User");
  await using app = await start([
    Bean.input(User),
    t.bean("Audit", { lifetime: "scoped", needs: ["User?"] }),
  ]);
  const user = async (...values: Bean<never>[]) =>
    (await app.withScope((scope) => scope.resolve(key("Audit")), values)).User;
  assertEquals([await user(), await user(Bean.value(User, "ada"))], [undefined, "ada"]);
});
