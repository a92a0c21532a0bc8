// Shows that the model check can fail: it breaks a copy of the engine in one way at a time, and runs the check on it.
//   deno task mutate [part of a name]

import { cpSync } from "node:fs";
import { deno, tempDir } from "../support/process.ts";

const MUTATIONS: Record<string, [file: string, from: string, to: string]> = {
  "release goes the wrong way": ["lifecycle/build.ts", `"down"`, `"up"`],
  "a failed init is not released": [
    "steps/destroy.ts",
    "instance.onRelease === undefined",
    "instance.onRelease === undefined || !instance.isPublished",
  ],
  "a late value is dropped": ["kernel/call.ts", "this.onLate?.(exit.value)", "return"],
  "a cleanup's error is swallowed": ["kernel/finalizers.ts", "onFailure(exit.cause);", ""],
  "a hung cleanup has no deadline": ["kernel/call.ts", "if (deadline) SETTLED", "if (false) SETTLED"],
  "a deadline's timer is left running": ["kernel/call.ts", "this.#clearTimer?.();", ""],
  "phases stop from lowest to highest": ["graph/phases.ts", "a - b : b - a", "a - b : a - b"],
  "a dependency does not beat a phase": ["graph/phases.ts", "pass(node, need, Math.min)", "void need"],
  "a close does not stop first": [
    "lifecycle/running.ts",
    "if (begun.length === 0) return;",
    "if (container.exit) return;",
  ],
  "a second close tears down again": ["lifecycle/close.ts", "app.teardown ?? outsideScopes", "outsideScopes"],
  "a close forgets its children": ["lifecycle/close.ts", "[...app.children]", "[]"],
  "replace does not wait for work": ["features/replace/replacement.ts", `scope.state === "working" || `, ""],
  "what a hook resolves does not outlive it": [
    "lifecycle/order.ts",
    "user.lookUp(need, how);",
    "",
  ],
  "a cycle through a hook is not seen": ["lifecycle/build.ts", "waits.unshift(refuseCycle(attempt));", ""],
  "a provider's bean does not outlive its user": [
    "features/providers.ts",
    `if (instance?.isReady) dependOn(user, instance, "provided");`,
    "",
  ],
  "an absent bean is built all the same": ["features/conditions.ts", "if (exit.value) return", "return"],
  "a failed try is not released": [
    "features/retry.ts",
    "unwind(instance, instance.onRelease!, rollback, done)",
    "done()",
  ],
  "a restart does not stop first": [
    "features/restart.ts",
    "stop(instance, ending, done)",
    "(instance.beginStop(), instance.endStop(), done())",
  ],
  "a restart's wait outlasts the close": [
    "features/restart.ts",
    "return Effect.raceAllFirst([",
    "return wait ?? Effect.raceAllFirst([",
  ],
  "repeated runs overlap": [
    "features/every/every.ts",
    "const running = withScope(",
    "resume(Effect.void);\nconst running = withScope(",
  ],
  "a run in flight is not awaited": [
    "features/every/every.ts",
    "return running;",
    "return Promise.resolve();",
  ],
  "a hung check is started again": ["features/health/check.ts", "runs.get(instance) ?? run", "run"],
  "a release does not wait for a check": [
    "features/health/check.ts",
    "    return result;",
    "    return instance.until(() => instance.state === `releasing`);",
  ],
  "needs commit first": [
    "features/commit.ts",
    "queue = inCommitOrder(scope)",
    "queue = inCommitOrder(scope).reverse()",
  ],
  "a failed commit ends its scope well": [
    "container/outcome.ts",
    "this.noteExit(Exit.die(failure.cause));",
    "",
  ],
  "rollback-only work commits": ["container/outcome.ts", ` && this.state !== "rollbackOnly"`, ""],
  "a failed release turns a commit into a failure": [
    "app/unit_of_work.ts",
    "if (this.#isStored) this.reportUnheard",
    "if (false) this.reportUnheard",
  ],
  "an object that was used before is not freed again": [
    "steps/ownership.ts",
    "pending.delete(resource);",
    "",
  ],
  "a shared bean's check gets no provider": [
    "features/shared/reference.ts",
    "[...bean.needs, ...provided]",
    "bean.needs.map((need) => need.kind === `provider` ? { ...need, kind: `required` } : need)",
  ],
  "a processor on a shared bean is not warned of": [
    "features/processors/extension.ts",
    "instance.definition.shared &&",
    "false &&",
  ],
  "a tenant does not wait for its place": [
    "features/per/pool.ts",
    " && this.#places.size < this.options.max",
    "",
  ],
  "a tenant goes under a scope": [
    "features/per/tenant.ts",
    "if (this.isInUse) this.onChange(this);",
    "if (false) this.onChange(this);",
  ],
  "a stopped tenant is handed out": ["features/per/tenant.ts", `state === "running"`, `state !== "released"`],
  "an abandoned build keeps its place": [
    "features/per/tenant.ts",
    `if (this.state !== "open" || wasStopped`,
    `if (this.state === "preparing") return;\nif (this.state !== "open" || wasStopped`,
  ],
  "a tenant's need stops first": [
    "lifecycle/close.ts",
    "? unlessInUse() :",
    "? ({ isPinned }) => !isPinned :",
  ],
  "a child starts on a need that is down": ["steps/construct.ts", "if (awaitedNeed(instance))", "if (false)"],
  "a held bean is never started": [
    "lifecycle/running.ts",
    "if (attempt?.cancelled || next() === undefined) return;",
    "if (attempt) return;",
  ],
  "a scope's signal waits for the work": ["app/scope.ts", "resolve(undefined);", ""],
  "a run's timeout spares its signal": ["features/every/every.ts", "run.abort(scope.signal.reason);", ""],
  "a rollback is not awaited": [
    "features/transaction/transaction.ts",
    "Holder.transactionOf(deps)!.release(ctx)",
    "void Holder.transactionOf(deps)!.release(ctx)",
  ],
};

const root = new URL("../..", import.meta.url);
let missed = 0;
for (const [name, [file, from, to]] of Object.entries(MUTATIONS)) {
  if (!name.includes(Deno.args[0] ?? "")) continue;
  await using temp = await tempDir();
  const { dir } = temp;
  for (const entry of ["deno.json", "deno.lock", "mod.ts", "lib", "tests"]) {
    cpSync(new URL(entry, root), `${dir}/${entry}`, { recursive: true });
  }
  const source = await Deno.readTextFile(`${dir}/lib/${file}`);
  if (!source.includes(from)) throw new Error(`Cannot make "${name}": ${file} has changed`);
  await Deno.writeTextFile(`${dir}/lib/${file}`, source.replace(from, to));
  const { stdout } = await deno([
    "test",
    "-A",
    "--no-check",
    "--config",
    `${dir}/deno.json`,
    `${dir}/tests/model/model_test.ts`,
    "--",
    "30000",
  ]).done;
  const after = stdout.match(/Property failed after (\d+)/)?.[1];
  console.log(
    after ? `caught after ${after}: ${name}: ${stdout.match(/Caused by: (.*)/)?.[1]}` : `MISSED: ${name}`,
  );
  if (!after) missed++;
}
Deno.exit(missed > 0 ? 1 : 0);
