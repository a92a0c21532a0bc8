// What a handler or a network can do wrong. After each, ../transactions.ts checks the same rule for every driver.
// deno-lint-ignore-file no-explicit-any

import assert from "node:assert/strict";
import type { Relay } from "../../../support/relay.ts";
import type { Pair } from "./pairs.ts";

/** What a scope is told. One that asked for its rollback resolves, and only its beans see a failure. */
export type Told = "committed" | "rolled back" | "failed";

/** One driver's app, on an empty table. */
export interface Stage {
  driver: Pair;
  recipe: any;
  network: Relay;
  /** Runs a scope that inserts `item` and then does `work`. */
  scope(item: string, work?: (tx: any, scope: any) => unknown): Promise<Told>;
  insert(tx: any, item: string): Promise<unknown>;
  raw(tx: any, text: string): Promise<unknown>;
  /** Makes the transaction the victim of a deadlock, and so rejects. `meanwhile` runs once the last statement is sent. */
  deadlock(tx: any, meanwhile?: () => void): Promise<unknown>;
  savepoint(tx: any, work: (savepoint: any) => Promise<unknown>): Promise<unknown>;
  /** Runs `cleanup` when the scope releases a bean that needs the transaction. */
  defer(scope: any, cleanup: () => unknown): Promise<void>;
  /** Opens a scope for each connection of the pool, and runs `work` while all are open. */
  fillPool(work: () => unknown): Promise<void>;
}

export interface Misbehaviour {
  /** How the one warning that it causes begins. */
  warning?: string;
  appliesTo?(driver: Pair): unknown;
  run(stage: Stage): Promise<unknown>;
}

const gate = () => Promise.withResolvers<void>();
const ignore = () => {};
const timeOut = () => Promise.reject(new Error("timed out"));
const refused = (late: () => unknown) => assert.rejects(async () => await late());
const expects = (expected: Told) => async (told: Promise<Told>) => assert.equal(await told, expected);
const [commits, rollsBack, fails] = [expects("committed"), expects("rolled back"), expects("failed")];
const hasSavepoints = ({ savepoint }: Pair) => savepoint;
const hasNetwork = ({ isSqlite }: Pair) => !isSqlite;
/** At its timeout, postgres.js sends a cancel request, and that can crash PgBouncer 1.18. */
const mayTimeOut = ({ server, isGuarded }: Pair) => server !== "PgBouncer" || isGuarded;
const isGuarded = ({ isGuarded }: Pair) => isGuarded;
const isOnMariaDb = ({ server }: Pair) => server === "MariaDB";

/** Request A times out `depth` savepoints deep. Its callback goes on with `resume` while request B is open. */
const timesOutInSavepoint = (
  depth: number,
  resume: (stage: Stage, savepoint: any) => unknown,
): Misbehaviour => ({
  appliesTo: hasSavepoints,
  async run(stage) {
    const [inside, resumed, finished] = [gate(), gate(), gate()];
    const descend = (tx: any, left: number): Promise<unknown> =>
      stage.savepoint(tx, async (savepoint) => {
        if (left > 1) return await descend(savepoint, left - 1);
        await stage.insert(savepoint, "a in its savepoint");
        inside.resolve();
        await resumed.promise;
        try {
          await resume(stage, savepoint);
        } finally {
          finished.resolve();
        }
      });
    let abandoned!: Promise<unknown>;
    await fails(stage.scope("a", (tx) => {
      abandoned = descend(tx, depth).catch(ignore);
      return inside.promise.then(timeOut);
    }));
    await commits(stage.scope("b", () => (resumed.resolve(), Promise.all([finished.promise, abandoned]))));
  },
});

const awaitsBuilderLate = (end: () => unknown): Misbehaviour => ({
  async run({ scope, driver, recipe }) {
    let late!: () => unknown;
    await scope("a", (tx) => (late = driver.prepare(tx, "late", recipe), end()));
    await commits(scope("b", () => refused(late)));
  },
});

export const MISBEHAVIOURS: Record<string, Misbehaviour> = {
  "the handler throws": {
    run: async ({ scope }) => (await fails(scope("a", timeOut)), await commits(scope("b"))),
  },

  "the handler calls setRollbackOnly": {
    run: ({ scope }) => rollsBack(scope("a", (_, scope) => scope.setRollbackOnly())),
  },

  "a deferred constraint fails the COMMIT": {
    appliesTo: (pair) => !isOnMariaDb(pair),
    run: ({ scope, insert }) => fails(scope("a", (tx) => insert(tx, "no such product"))),
  },

  // SQLite and MariaDB undo only the failed statement, and so may commit.
  "the handler catches a duplicate key": {
    run: ({ scope, insert }) => scope("a", (tx) => refused(() => insert(tx, "a"))),
  },

  "the handler catches an INSERT OR ROLLBACK, and goes on writing": {
    appliesTo: ({ isSqlite }) => isSqlite,
    run: ({ scope, insert, raw, driver, recipe }) =>
      fails(scope("a", async (tx) => {
        const preparedEarlier = driver.prepare(tx, "prepared earlier", recipe);
        await refused(() => raw(tx, "INSERT OR ROLLBACK INTO orders VALUES ('a')"));
        await refused(preparedEarlier);
        await refused(() => insert(tx, "prepared later"));
        await refused(() => raw(tx, "INSERT INTO orders VALUES ('not prepared')"));
      })),
  },

  "the handler catches a duplicate key around a savepoint": {
    appliesTo: hasSavepoints,
    run: ({ scope, insert, savepoint }) =>
      commits(scope("a", (tx) => refused(() => savepoint(tx, (savepoint) => insert(savepoint, "a"))))),
  },

  "the handler times out in a savepoint, which then returns": timesOutInSavepoint(1, ignore),
  "the handler times out in a savepoint, which then throws": timesOutInSavepoint(1, timeOut),
  "the handler times out in a savepoint, which then writes": timesOutInSavepoint(
    1,
    ({ insert }, savepoint) => insert(savepoint, "late"),
  ),
  "the handler times out two savepoints deep": timesOutInSavepoint(2, ignore),

  "the handler times out while a savepoint is opening": {
    appliesTo: hasSavepoints,
    async run({ scope, insert, savepoint }) {
      let abandoned!: Promise<unknown>;
      await fails(scope("a", (tx) => {
        abandoned = savepoint(tx, (savepoint) => insert(savepoint, "late")).catch(ignore);
        return timeOut();
      }));
      await commits(scope("b", () => abandoned));
    },
  },

  "the handler returns while a savepoint is opening": {
    appliesTo: hasSavepoints,
    async run({ scope, insert, savepoint }) {
      let abandoned!: Promise<unknown>;
      await fails(scope("a", (tx) => {
        abandoned = savepoint(tx, (savepoint) => insert(savepoint, "late")).catch(ignore);
      }));
      await commits(scope("b", () => abandoned));
    },
  },

  "the handler returns while a savepoint is half done": {
    appliesTo: hasSavepoints,
    async run({ scope, insert, savepoint }) {
      const [inside, resumed] = [gate(), gate()];
      let abandoned!: Promise<unknown>;
      await fails(scope("a", (tx) => {
        abandoned = savepoint(tx, async (savepoint) => {
          await insert(savepoint, "first half");
          inside.resolve();
          await resumed.promise;
          await insert(savepoint, "second half");
        }).catch(ignore);
        return inside.promise;
      }));
      await commits(scope("b", () => (resumed.resolve(), abandoned)));
    },
  },

  "the handler calls the driver's rollback, and returns": {
    warning: "its own rollback was called",
    appliesTo: ({ hasRollback }) => hasRollback,
    run: ({ scope, insert }) =>
      rollsBack(scope("a", async (tx) => {
        await (async () => await tx.rollback())().catch(ignore); // Drizzle's throws
        await insert(tx, "after the rollback").catch(ignore);
      })),
  },

  "the handler gives the driver's rollback an error, and does not wait": {
    warning: "its own rollback was called",
    appliesTo: ({ hasRollback }) => hasRollback,
    run: ({ scope }) =>
      rollsBack(scope("a", (tx) => void (async () => await tx.rollback(new Error("mine")))().catch(ignore))),
  },

  "the handler rolls back only a savepoint": {
    appliesTo: ({ hasRollback, savepoint }) => hasRollback && savepoint,
    run: ({ scope, insert, savepoint }) =>
      commits(scope("a", (tx) =>
        savepoint(tx, async (savepoint) => {
          await insert(savepoint, "undone");
          await savepoint.rollback();
        }).catch(ignore))),
  },

  "the handler leaves a cursor open": {
    appliesTo: (pair) => pair.openCursor && mayTimeOut(pair),
    run: ({ scope, driver }) => scope("a", (tx) => driver.openCursor!(tx)),
  },

  "a cleanup removes a listener after the commit": {
    appliesTo: ({ hasListeners }) => hasListeners,
    run: ({ scope, defer }) =>
      commits(scope("a", (tx, scope) => {
        tx.on("notice", ignore);
        return defer(scope, () => tx.off("notice", ignore));
      })),
  },

  "the handler relies on the driver to find the transaction": {
    appliesTo: ({ insertImplicitly }) => insertImplicitly,
    run: ({ scope, driver, recipe }) =>
      fails(scope("a", () => driver.insertImplicitly!("implicit", recipe).then(timeOut))),
  },

  "a builder is awaited after the commit": awaitsBuilderLate(ignore),
  "a builder is awaited after the rollback": awaitsBuilderLate(timeOut),

  "a builder is awaited while the ROLLBACK is on its way": {
    appliesTo: hasNetwork,
    async run({ scope, driver, recipe, network }) {
      let outcome: Promise<unknown> | undefined;
      await fails(scope("a", (tx) => {
        const late = driver.prepare(tx, "late", recipe);
        network.trap(/rollback/i, async () => {
          outcome = (async () => await late())().catch(ignore);
          await new Promise((resolve) => setTimeout(resolve)); // lets the driver queue the insert
          return "forward" as const;
        });
        return timeOut();
      }));
      assert(outcome, "no ROLLBACK was sent");
      await outcome;
    },
  },

  "the connection is lost at BEGIN": {
    appliesTo: hasNetwork,
    run({ scope, network }) {
      network.trap(/begin|start transaction/i, () => "disconnect");
      return fails(scope("a"));
    },
  },

  "the connection is lost during the work": {
    appliesTo: hasNetwork,
    run: ({ scope, insert, network }) =>
      fails(scope("a", (tx) => (network.disconnect(), insert(tx, "after the loss").catch(ignore)))),
  },

  "the connection is lost at COMMIT": {
    appliesTo: hasNetwork,
    run: ({ scope, network }) => fails(scope("a", () => network.trap(/commit/i, () => "disconnect"))),
  },

  "the connection goes silent at COMMIT": {
    appliesTo: (pair) => hasNetwork(pair) && mayTimeOut(pair),
    run: ({ scope, network }) => fails(scope("a", () => network.trap(/commit/i, () => "silence"))),
  },

  "the ROLLBACK gets no answer": {
    appliesTo: (pair) => hasNetwork(pair) && mayTimeOut(pair),
    run: ({ scope, network }) =>
      fails(scope("a", () => (network.trap(/rollback/i, () => "silence"), timeOut()))),
  },

  "the connection is lost at ROLLBACK TO": {
    appliesTo: (pair) => isGuarded(pair) && hasSavepoints(pair),
    run: ({ scope, insert, savepoint, network }) =>
      fails(scope("a", (tx) =>
        savepoint(tx, async (savepoint) => {
          await insert(savepoint, "undone");
          network.trap(/rollback to/i, () => "disconnect");
          await timeOut();
        }).catch(ignore))),
  },

  // The statement outlasts its own query_timeout, and then that of the ROLLBACK TO behind it.
  "a statement times out in a savepoint, and the server goes on with it": {
    appliesTo: (pair) => pair.server === "PgBouncer" && isGuarded(pair) && hasSavepoints(pair),
    run: ({ scope, insert, raw, savepoint }) =>
      scope("a", (tx) =>
        refused(() =>
          savepoint(tx, async (savepoint) => {
            await insert(savepoint, "undone");
            await raw(savepoint, "SELECT pg_sleep(21)");
          })
        )),
  },

  "the handler catches a deadlock, and goes on": {
    appliesTo: isOnMariaDb,
    run: ({ scope, insert, deadlock }) =>
      fails(scope("a", async (tx) => {
        await refused(() => deadlock(tx));
        await refused(() => insert(tx, "after the deadlock"));
      })),
  },

  "the handler catches a deadlock around a savepoint": {
    appliesTo: (pair) => isOnMariaDb(pair) && hasSavepoints(pair),
    run: ({ scope, insert, savepoint, deadlock }) =>
      fails(scope("a", async (tx) => {
        await refused(() => savepoint(tx, (savepoint) => deadlock(savepoint)));
        await refused(() => insert(tx, "after the deadlock"));
      })),
  },

  "a statement is waiting behind a deadlock": {
    appliesTo: isOnMariaDb,
    run: ({ scope, insert, deadlock }) =>
      fails(scope("a", async (tx) => {
        let waiting!: Promise<unknown>;
        await refused(() => deadlock(tx, () => waiting = refused(() => insert(tx, "waiting"))));
        await waiting;
      })),
  },

  "the handler sends statements that would commit implicitly, and then fails": {
    appliesTo: isOnMariaDb,
    run: ({ scope, raw }) =>
      fails(scope("a", async (tx) => {
        for (const text of ["TRUNCATE locks", "/* again */ begin", "CREATE TABLE more (n int)"]) {
          await refused(() => raw(tx, text));
        }
        await timeOut();
      })),
  },

  "the handler sends a COMMIT, and then fails": {
    appliesTo: isGuarded,
    run: ({ scope, raw }) => fails(scope("a", (tx) => refused(() => raw(tx, "COMMIT")).then(timeOut))),
  },

  "the handler sends a ROLLBACK, and goes on": {
    appliesTo: isGuarded,
    run: ({ scope, raw, insert }) =>
      fails(scope("a", (tx) => raw(tx, "ROLLBACK").then(() => refused(() => insert(tx, "after"))))),
  },

  "the handler calls the driver's commit, and then fails": {
    appliesTo: ({ file }) => /knex|sequelize|mysql/.test(file),
    run: ({ scope }) => fails(scope("a", (tx) => tx.commit().then(timeOut))),
  },

  "the handler releases the client itself": {
    appliesTo: ({ file }) => file === "with_pg.ts" || file === "with_mysql.ts",
    run: async (
      { scope },
    ) => (await fails(scope("a", (client) => client.release())), await commits(scope("b"))),
  },

  "the pool is empty": {
    run: ({ scope, fillPool }) => fillPool(() => fails(scope("a"))),
  },
};
