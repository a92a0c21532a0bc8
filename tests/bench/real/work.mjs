// The route that every server of this folder has: BEGIN, two small statements and COMMIT, on a real PostgreSQL.

import process from "node:process";
import pg from "pg";

const tally = { begun: 0, committed: 0 };
// wrk hangs up on the requests that are in flight at the end of a turn, and those need not commit.
process.on(
  "exit",
  () => console.log(JSON.stringify({ isWhole: tally.begun > 0 && tally.committed > 0.95 * tally.begun })),
);

export const announce = (port) => console.log(`port ${port}`);
export const makePool = () => new pg.Pool({ connectionString: process.env.DATABASE_URL });
export const commit = (client) => client.query("COMMIT").then(() => void tally.committed++);

export async function inTransaction(pool, work) {
  const client = await pool.connect();
  try {
    await client.query("BEGIN");
    const done = await work(client);
    await commit(client);
    return done;
  } catch (error) {
    await client.query("ROLLBACK");
    throw error;
  } finally {
    client.release();
  }
}

export const makeRepo = (tx) => ({
  name: async (id) => (await tx.query("SELECT name FROM users WHERE id = $1", [id])).rows[0].name,
});

export const makeService = (repo) => ({
  async greet() {
    tally.begun++;
    return `${await repo.name(1)} greets ${await repo.name(2)}`;
  },
});
