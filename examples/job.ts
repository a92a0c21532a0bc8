// A command-line job with a pool of workers. It ends by itself when `main` returns, and Ctrl-C ends it cleanly.
//   deno run examples/job.ts

import { App, Bean } from "@beanpole/core";

function countPrimes(from: number, to: number): number {
  let count = 0;
  for (let n = Math.max(2, from); n < to; n++) {
    let divisor = 2;
    while (divisor * divisor <= n && n % divisor !== 0) divisor++;
    if (divisor * divisor > n) count++;
  }
  return count;
}

const SCRIPT = `onmessage = ({ data }) => postMessage((${countPrimes})(...data))`;
const SOURCE = `data:text/javascript,${encodeURIComponent(SCRIPT)}`;

const pool = Bean.define("pool", {
  acquire: (_, { use }) =>
    Array.from(
      { length: 4 },
      () => use(new Worker(SOURCE, { type: "module" }), (worker) => worker.terminate()),
    ),
});

await App.run([pool], {
  mustFinish: true,
  async main(app, signal) {
    const counts = await Promise.all(
      app.get(pool).map((worker, index) =>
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
