// The other side of the JetStream recipe. The first argument names one of the commands below.

import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { connect, nanos } from "@nats-io/transport-node";

const nats = await connect({
  servers: process.env.NATS_URL,
  maxReconnectAttempts: -1,
  reconnectTimeWait: 100,
});
const { streams, consumers } = await jetstreamManager(nats);
const stream = jetstream(nats);

const commands = {
  async create(ackWaitSeconds) {
    await streams.add({ name: "orders", subjects: ["orders"] });
    const ack_wait = nanos(ackWaitSeconds * 1000);
    await consumers.add("orders", { durable_name: "shop", ack_policy: "explicit", ack_wait });
  },
  deleteConsumer: () => consumers.delete("orders", "shop"),
  async publish(...items) {
    for (const item of items) await stream.publish("orders", item);
  },
  /** Publishes until SIGTERM, and prints each item that the broker has confirmed. */
  async load() {
    let goesOn = true;
    process.on("SIGTERM", () => goesOn = false);
    for (let n = 0; goesOn; n++, await sleep(5)) {
      await stream.publish("orders", `item${n}`, { timeout: 1000 }).then(
        () => console.log(`item${n}`),
        () => {},
      );
    }
  },
  async unacknowledged() {
    const { num_pending, num_ack_pending } = await consumers.info("orders", "shop");
    console.log(num_pending + num_ack_pending);
  },
};

const [command, ...args] = process.argv.slice(2);
await commands[command](...args);
await nats.close();
