// The orders table is the outbox: a job queues the receipts that are due, and a worker sends them.

import { type Job, Queue, Worker } from "bullmq";
import { Bean } from "@beanpole/core";
import { config } from "../config.ts";
import { pool, tx } from "../database.ts";
import { mailer } from "../mailer.ts";
import { LOCKS } from "../migrations.ts";
import { redis } from "../redis.ts";

interface Receipt {
  readonly id: number;
  readonly email: string;
  readonly text: string;
}

const queue = Bean.define("receipt queue", {
  needs: { redis },
  acquire: ({ redis }) => new Queue<Receipt>("receipts", { connection: redis }).on("error", () => {}),
  init: (queue) => queue.waitUntilReady(),
});

const QUEUE_DUE = `
  UPDATE orders SET receipt = 'queued' FROM users
  WHERE users.id = user_id AND orders.id IN (SELECT id FROM orders WHERE receipt = 'due' LIMIT 500)
  RETURNING orders.id, email, quantity || ' x ' || product AS text`;

const dispatcher = Bean.define("receipt dispatcher", {
  needs: { config, queue, tx: Bean.provider(tx) },
  start: (_, { config, queue, tx }, { every }) =>
    every(config.RECEIPT_PERIOD_MS, async () => {
      const db = await tx();
      // One replica at a time. The lock ends with the run's transaction.
      const { rows: [{ locked }] } = await db.query("SELECT pg_try_advisory_xact_lock($1) AS locked", [
        LOCKS.receipts,
      ]);
      if (!locked) return;
      const { rows } = await db.query<Receipt>(QUEUE_DUE);
      const opts = { attempts: 10, backoff: { type: "exponential", delay: 500 }, removeOnComplete: true };
      await queue.addBulk(
        rows.map((data) => ({ name: "receipt", data, opts: { ...opts, jobId: `order-${data.id}` } })),
      );
    }),
});

const sender = Bean.define("receipt sender", {
  needs: { config, pool, mailer: Bean.optional(mailer) },
  start(_, { config, pool, mailer }, { fork, use }) {
    async function send({ data: { id, email, text } }: Job<Receipt>): Promise<void> {
      await mailer?.send(email, text);
      await pool.query("UPDATE orders SET receipt = $2 WHERE id = $1", [id, mailer ? "sent" : "skipped"]);
    }
    // The worker has its own connections, which wait during an outage. The shared client would fail at once.
    const connection = { url: config.REDIS_URL };
    const worker = new Worker("receipts", send, { connection, autorun: false }).on("error", () => {});
    fork(() => worker.run());
    // At a stop, `close` runs first. It waits for the running job, and then `run` ends.
    use(worker, (worker) => worker.close());
  },
  restart: { times: 10, delay: "1 second" },
  critical: false,
});

export const receipts = [queue, dispatcher, sender];
