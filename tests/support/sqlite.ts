import type { DatabaseSync } from "node:sqlite";

/** The `run` of a transaction on SQLite, whose driver is synchronous. */
export async function inTransaction<Done>(db: DatabaseSync, work: (db: DatabaseSync) => PromiseLike<Done>) {
  db.exec("BEGIN");
  try {
    const done = await work(db);
    db.exec("COMMIT");
    return done;
  } finally {
    if (db.isTransaction) db.exec("ROLLBACK");
  }
}
