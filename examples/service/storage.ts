// What the service keeps on disk: a log file and a SQLite database.

import { DatabaseSync } from "node:sqlite";
import { Bean } from "@beanpole/core";
import { config } from "./config.ts";

export const SCHEMA: readonly string[] = [
  "CREATE TABLE notes (id TEXT PRIMARY KEY, text TEXT NOT NULL, words INTEGER)",
  "CREATE INDEX uncounted ON notes (id) WHERE words IS NULL",
  "CREATE TABLE checkpoints (notes INTEGER NOT NULL, words INTEGER NOT NULL)",
];

export const migrations = Bean.define("migrations", { acquire: () => SCHEMA });

export const log = Bean.define("log", {
  needs: { config },
  async acquire({ config: { dir } }, { use }) {
    await Deno.mkdir(dir, { recursive: true });
    const file = use(await Deno.open(`${dir}/service.log`, { create: true, append: true }));
    if (!file.tryLockSync(true)) throw new Error(`another instance is using ${dir}`);
    return (line: string) =>
      void file.writeSync(new TextEncoder().encode(`${new Date().toISOString()} ${line}\n`));
  },
});

export const db = Bean.define("db", {
  needs: { config, migrations, log },
  // A DatabaseSync is disposable, so its release is inferred. It runs even if a migration throws.
  acquire: ({ config }) => new DatabaseSync(`${config.dir}/notes.db`),
  init(db, { migrations, log }) {
    db.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL");
    const applied = Number(db.prepare("PRAGMA user_version").get()!.user_version);
    for (let index = applied; index < migrations.length; index++) {
      db.exec(`BEGIN IMMEDIATE; ${migrations[index]}; PRAGMA user_version = ${index + 1}; COMMIT`);
      log(`applied migration ${index + 1}`);
    }
  },
  check: (db) => db.prepare("SELECT 1 FROM notes LIMIT 1").all(),
});
