// The other side of the BullMQ recipe: `add <options as JSON> <items>`, or `counts`.

import process from "node:process";
import { Queue } from "bullmq";

const [command, options, ...items] = process.argv.slice(2);
const queue = new Queue("orders", { connection: { url: process.env.REDIS_URL } });
if (command === "add") { for (const item of items) await queue.add("order", { item }, JSON.parse(options)); }
else {console.log(
    JSON.stringify(await queue.getJobCounts("completed", "failed", "waiting", "active", "delayed")),
  );}
await queue.close();
