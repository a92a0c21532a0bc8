// The guard that the manual once told users to copy, unchanged. A program that has it must keep working.

import process from "node:process";
import { Pool, type PoolClient } from "pg";

// The server must give up on a statement before the client does, and both before releaseTimeout.
// Raise the last two for a migration or a report.
export const TIMEOUTS = { connectionTimeoutMillis: 5000, statement_timeout: 8000, query_timeout: 10_000 };

export function connect(url = process.env.DATABASE_URL) {
  const ignore = () => {}; // without a listener, a lost connection would end the process
  const pool = new Pool({ connectionString: url, ...TIMEOUTS });
  return guardPool(pool.on("error", ignore).on("connect", (client) => client.on("error", ignore)));
}

/** Makes the pool hand out guarded clients. */
export function guardPool(pool: Pool): Pool {
  const checkOut = pool.connect.bind(pool);
  return Object.assign(pool, {
    connect(callback?: (error: unknown, client?: PoolClient, release?: unknown) => void) {
      const guarded = checkOut().then(guard);
      if (!callback) return guarded;
      guarded.then((client) => callback(undefined, client, client.release), callback);
    },
  });
}

function guard(client: PoolClient): PoolClient {
  const send = client.query.bind(client) as (...args: unknown[]) => Promise<{ command: string }>;
  let isEnding = false, isReleased = false, hadCursor = false;

  function release(drop?: boolean | Error) {
    // A connection that is still in its transaction must not reach the next request.
    if (!isReleased) client.release(drop || client.getTransactionStatus() !== "I");
    isReleased = true;
  }

  /** Sends BEGIN, COMMIT or ROLLBACK. */
  async function control(text: string) {
    isEnding = !text.startsWith("BEGIN");
    try {
      // A COMMIT that waits behind an open cursor could time out and then still run.
      if (text === "COMMIT" && hadCursor) await send("SELECT 1");
      const result = await send(text);
      // After a failed statement, PostgreSQL answers COMMIT with ROLLBACK and no error.
      if (text === "COMMIT" && result.command !== text) throw new Error("Cannot commit: a statement failed");
      isEnding = false;
      return result;
    } catch (error) {
      release(true); // the connection may be busy or broken. Dropping it rolls back
      throw error;
    }
  }

  function query(first: string | { text?: string }, ...rest: unknown[]) {
    const text = (typeof first === "string" ? first : first.text ?? "").toUpperCase();
    if (isReleased && text === "ROLLBACK") return Promise.resolve({ rows: [] });
    // A late query would run outside the transaction, or inside the next request's.
    if (isEnding || isReleased) throw new Error("Cannot query: the transaction has ended");
    hadCursor ||= typeof first === "object" && "submit" in first;
    const isControl = /^(BEGIN[A-Z ,]*|COMMIT|ROLLBACK)$/.test(text) && typeof rest.at(-1) !== "function";
    // If a savepoint cannot be undone, the rest of the transaction must not commit.
    const undoes = text.startsWith("ROLLBACK TO") && typeof rest.at(-1) !== "function";
    if (undoes) return send(first, ...rest).catch((error) => (release(true), Promise.reject(error)));
    return isControl ? control(text) : send(first, ...rest);
  }

  return new Proxy(client, {
    get: (_, name) => name === "query" ? query : name === "release" ? release : Reflect.get(client, name),
  });
}
