// A transaction that records what became of it, and the rule that every such record must keep.

import assert from "node:assert/strict";
import { Bean } from "@beanpole/core";

/** `commit(entry, ctx)` may wait or throw. `idOf(deps)` says which request a transaction belongs to. */
export function ledger({ commit, needs, idOf = () => 0 }) {
  const entries = [];
  const tx = Bean.define("tx", {
    lifetime: "scoped",
    needs,
    acquire(deps) {
      entries.push({ id: idOf(deps), stored: false, exits: [] });
      return entries.at(-1);
    },
    async commit(entry, _, ctx) {
      await commit(entry, ctx);
      entry.stored = true;
    },
    release: (entry, _, { exit }) => void entry.exits.push(exit._tag),
  });
  const of = (id) => entries.filter((entry) => entry.id === id);

  /** `told` is whether the client was told of success, or undefined if it could not be told anything. */
  function check(id, told) {
    assert(of(id).length <= 1, "a request had two scopes");
    const [entry] = of(id);
    const stored = entry?.stored ?? false;
    assert(!told || stored, "a success was answered, and the work was not stored");
    assert(told !== false || !stored, "the work was stored, and no success was answered");
    if (entry === undefined) return;
    assert(entry.exits.length === 1, `a scope ended ${entry.exits.length} times`);
    assert(
      entry.exits[0] === (stored ? "Success" : "Failure"),
      `the work was ${stored ? "stored" : "not stored"}, and ctx.exit was a ${entry.exits[0]}`,
    );
  }
  return { tx, check, has: (id) => of(id).length > 0, isStored: (id) => of(id).some(({ stored }) => stored) };
}
