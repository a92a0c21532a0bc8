// A command-line job with a pool of workers. It ends by itself when `main` returns, and Ctrl-C ends it cleanly.
//   deno run examples/job.ts

import * as Context from "effect/Context";
import { App, Bean } from "@beanpole/core";

class Pool extends Context.Service<Pool, Worker[]>()("Pool") {}

function countPrimes(from: number, to: number): number {
  let count = 0;
  for (let n = Math.max(2, from); n < to; n++) {
    let divisor = 2;
    while (divisor * divisor <= n && n % divisor !== 0) divisor++;
    if (divisor * divisor > n) count++;
  }
  return count;
}

const SOURCE = `onmessage = ({ data }) => postMessage((${countPrimes})(...data))`;

const pool = Bean.make(Pool, {
  acquire: (_, { defer }) =>
    Array.from({ length: 4 }, () => {
      const worker = new Worker(`data:text/javascript,${encodeURIComponent(SOURCE)}`, { type: "module" });
      defer(() => worker.terminate());
      return worker;
    }),
});

await App.run([pool], {
  async main(app, signal) {
    const counts = await Promise.all(
      app.get(Pool).map((worker, index) =>
        new Promise<number>((resolve, reject) => {
          signal.addEventListener("abort", () => reject(signal.reason));
          worker.onmessage = ({ data }) => resolve(data);
          worker.postMessage([index * 250_000, (index + 1) * 250_000]);
        })
      ),
    );
    console.log(`${counts.reduce((sum, count) => sum + count)} primes below a million`);
  },
});
