// What the service keeps on disk: a log file and a SQLite database.

import { DatabaseSync } from "node:sqlite";
import * as Context from "effect/Context";
import { Bean } from "@beanpole/core";

export class DataDir extends Context.Service<DataDir, string>()("DataDir") {}
export class Migrations extends Context.Service<Migrations, readonly string[]>()("Migrations") {}
export class Log extends Context.Service<Log, (line: string) => void>()("Log") {}
export class Db extends Context.Service<Db, DatabaseSync>()("Db") {}

export const SCHEMA: readonly string[] = [
  "CREATE TABLE notes (id TEXT PRIMARY KEY, text TEXT NOT NULL, words INTEGER)",
  "CREATE INDEX uncounted ON notes (id) WHERE words IS NULL",
  "CREATE TABLE checkpoints (notes INTEGER NOT NULL, words INTEGER NOT NULL)",
];

export const log = Bean.make(Log, {
  needs: { dir: DataDir },
  async acquire({ dir }, { use }) {
    const file = use(await Deno.open(`${dir}/service.log`, { create: true, append: true }));
    if (!file.tryLockSync(true)) throw new Error(`another instance is using ${dir}`);
    return (line) => void file.writeSync(new TextEncoder().encode(`${new Date().toISOString()} ${line}\n`));
  },
});

export const db = Bean.make(Db, {
  needs: { dir: DataDir, migrations: Migrations, log: Log },
  // A DatabaseSync is disposable, so its release is inferred. It runs even if a migration throws.
  acquire: ({ dir }) => new DatabaseSync(`${dir}/notes.db`),
  init(db, { migrations, log }) {
    db.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL");
    const applied = Number(db.prepare("PRAGMA user_version").get()!.user_version);
    for (let index = applied; index < migrations.length; index++) {
      db.exec(`BEGIN IMMEDIATE; ${migrations[index]}; PRAGMA user_version = ${index + 1}; COMMIT`);
      log(`applied migration ${index + 1}`);
    }
  },
});
