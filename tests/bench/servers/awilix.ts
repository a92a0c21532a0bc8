// Deno.serve with an awilix scope for each request, which an AsyncLocalStorage makes the current one. It has no drain.

import { AsyncLocalStorage } from "node:async_hooks";
import { asFunction, type AwilixContainer, createContainer, DisposalMode } from "awilix";
import { acquire, announce, commit, release, served } from "./tally.ts";

const container = createContainer();
container.register("pool", asFunction(() => ({})).singleton());
for (const [name, need] of [["tx", "pool"], ["repo", "tx"], ["user", "repo"]]) {
  container.register(name, asFunction((cradle) => acquire(cradle[need])).scoped().disposer(release));
}
const current = new AsyncLocalStorage<AwilixContainer>();

async function handler() {
  const scope = current.getStore()!;
  try {
    const response = new Response(served(scope.resolve("user")));
    await commit(scope.resolve("tx"));
    return response;
  } finally {
    await scope.dispose({ mode: DisposalMode.SERIAL });
  }
}

Deno.serve(
  { hostname: "127.0.0.1", port: 0, onListen: ({ port }) => announce(port) },
  () => current.run(container.createScope(), handler),
);
process.on("SIGTERM", () => process.exit());
