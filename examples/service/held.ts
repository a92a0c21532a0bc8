import { DatabaseSync } from "node:sqlite";

function fails(attempt: () => void): boolean {
  try {
    attempt();
    return false;
  } catch {
    return true;
  }
}

/** Which of the service's resources are in use, found by trying to take each for ourselves. */
export function held(dir: string, port?: number): string[] {
  using log = Deno.openSync(`${dir}/service.log`, { create: true, append: true });
  using db = new DatabaseSync(`${dir}/notes.db`);
  return Object.entries({
    port: port !== undefined && fails(() => Deno.listen({ hostname: "127.0.0.1", port }).close()),
    "log file": !log.tryLockSync(true),
    // SQLite leaves WAL mode only if no other connection has the file open.
    database: fails(() => db.exec("PRAGMA journal_mode = DELETE")),
  }).filter(([, isHeld]) => isHeld).map(([name]) => name);
}
