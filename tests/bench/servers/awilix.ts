// The runtime's own server, with an awilix scope for each request. It has no drain and no current scope.
//   awilix.ts <empty|scoped|commit|node>

import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { asFunction, createContainer, DisposalMode } from "awilix";
import { acquire, announce, commit, release, served } from "./tally.ts";

const [kind] = Deno.args;
const container = createContainer();
container.register("pool", asFunction(() => ({})).singleton());
for (const [name, need] of [["tx", "pool"], ["repo", "tx"], ["user", "repo"]]) {
  container.register(name, asFunction((cradle) => acquire(cradle[need])).scoped().disposer(release));
}
const SERIAL = { mode: DisposalMode.SERIAL };

async function handler() {
  const scope = container.createScope();
  try {
    const response = new Response(served(scope.resolve("user")));
    if (kind === "commit") await commit(scope.resolve("tx"));
    return response;
  } finally {
    await scope.dispose(SERIAL);
  }
}

if (kind === "node") {
  const server = createServer(async (_, response) => {
    const scope = container.createScope();
    try {
      response.end(served(scope.resolve("user")));
    } finally {
      await scope.dispose(SERIAL);
    }
  }).listen(0, "127.0.0.1", () => announce((server.address() as AddressInfo).port));
} else {
  Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen: ({ port }) => announce(port) },
    kind === "empty" ? () => new Response("hello") : handler,
  );
}
process.on("SIGTERM", () => process.exit());
