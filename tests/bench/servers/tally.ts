// The hooks of both servers. They count, and whether the counts agree is printed when the process exits.
// deno-lint-ignore-file require-await

import process from "node:process";

const tally = { served: 0, acquired: 0, committed: 0, released: 0 };
process.on("exit", () => {
  const { served, acquired, committed, released } = tally;
  const isWhole = served > 0 && acquired === served * 3 && released === acquired && committed === served;
  console.log(JSON.stringify({ isWhole }));
});

export const acquire = (_needs: unknown) => (tally.acquired++, {});
export const commit = async (_self: unknown) => void tally.committed++;
export const release = async () => void tally.released++;
export const served = (_user: unknown) => (tally.served++, "hello");
export const announce = (port: number) => console.log(`port ${port}`);
