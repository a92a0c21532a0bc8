// A repeating task that counts the words of new notes.

import type { DatabaseSync } from "node:sqlite";
import { Bean } from "@beanpole/core";
import { db, log } from "./storage.ts";

function inTransaction(db: DatabaseSync, work: () => void): void {
  db.exec("SAVEPOINT work");
  try {
    work();
  } catch (error) {
    db.exec("ROLLBACK TO work");
    throw error;
  } finally {
    db.exec("RELEASE work");
  }
}

export const counter = Bean.define("counter", {
  needs: { db, log },
  acquire({ db }) {
    const uncounted = db.prepare("SELECT id, text FROM notes WHERE words IS NULL");
    const record = db.prepare("UPDATE notes SET words = ? WHERE id = ?");
    return {
      catchUp: () =>
        inTransaction(db, () => {
          for (const { id, text } of uncounted.all()) record.run(String(text).match(/\S+/g)?.length ?? 0, id);
        }),
    };
  },
  start: (counter, _, { every }) => every("100 millis", counter.catchUp),
  // The server has drained by now, and the database is still open: nothing is released until all have stopped.
  stop(counter, { db, log }) {
    inTransaction(db, () => {
      counter.catchUp();
      db.exec("INSERT INTO checkpoints SELECT count(*), total(words) FROM notes");
    });
    log("committed a checkpoint");
  },
});
