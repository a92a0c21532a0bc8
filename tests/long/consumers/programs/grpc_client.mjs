// The other side of the gRPC recipe. The first argument names one of the commands below.
// It prints a line for each call: the item, and the name of the status.

import { once } from "node:events";
import process from "node:process";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const { Orders } = grpc.loadPackageDefinition(loadSync("orders.proto"));
const client = new Orders(`127.0.0.1:${process.env.PORT}`, grpc.credentials.createInsecure(), {
  "grpc.enable_http_proxy": 0,
});

function place(item) {
  const { promise, resolve } = Promise.withResolvers();
  const call = client.place({ item }, (error) => resolve(console.log(item, grpc.status[error?.code ?? 0])));
  return Object.assign(promise, { cancel: () => call.cancel() });
}

const commands = {
  place: (...items) => Promise.all(items.map(place)),
  /** Cancels its call at SIGTERM, and ends once the server has heard of that. */
  async cancel(item) {
    const signalled = once(process, "SIGTERM");
    const call = place(item);
    await signalled;
    call.cancel();
    await call;
    // The server reads a connection in order, so an answer to a later call shows that it has read the cancellation.
    const same = (bytes) => bytes;
    for (let round = 0; round < 2; round++) {
      await new Promise((done) =>
        client.makeUnaryRequest("/Orders/None", same, same, new Uint8Array(), done)
      );
    }
  },
  /** Keeps four calls in flight until SIGTERM. */
  async load() {
    let goesOn = true, count = 0;
    process.on("SIGTERM", () => goesOn = false);
    await Promise.all([1, 2, 3, 4].map(async () => {
      while (goesOn) await place(`item${count++}`);
    }));
  },
};

const [command, ...args] = process.argv.slice(2);
await commands[command](...args);
client.close();
