// A throwaway NATS server with JetStream, and the stream that the recipe reads.

import { assert } from "@std/assert";
import { installed } from "../../../examples/shop/dev/servers.ts";
import { spawn, tempDir } from "../../support/process.ts";
import { client, env, natsPort, type Program } from "./project.ts";

env.NATS_URL = `127.0.0.1:${natsPort}`;

export const nats = (...args: string[]) => client("nats_client.mjs", ...args);

/** How many of the stream's messages have not been acknowledged. */
export const unacknowledged = async () => Number(await nats("unacknowledged"));

/** A message that is not acknowledged within `ackWaitSeconds` is delivered again. */
export async function startBroker(ackWaitSeconds = 600) {
  const program = installed("nats-server");
  assert(program, "Cannot find nats-server. Install it (apt install nats-server)");
  const store = await tempDir();
  let server: Program;
  const broker = {
    async start() {
      server = spawn([program, "-js", "-sd", store.dir, "-a", "127.0.0.1", "-p", String(natsPort)]);
      await server.printed(/Server is ready/);
    },
    /** Ends the server with SIGKILL. After `start`, it has its data again. */
    kill: () => server[Symbol.asyncDispose](),
    async [Symbol.asyncDispose]() {
      await broker.kill();
      await store[Symbol.asyncDispose]();
    },
  };
  await broker.start();
  await nats("create", String(ackWaitSeconds));
  return broker;
}
