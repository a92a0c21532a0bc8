import { AsyncResource } from "node:async_hooks";
import type { EventEmitter } from "node:events";
import process from "node:process";
import { hasMethods, ignore, overlay, unsupported } from "./driver.ts";
import { Session } from "./session.ts";
import { kindOf, POSTGRES } from "./statements.ts";

type Callback = (error: Error | null, result?: { command?: string; rows: unknown[] }) => void;
type Release = (drop?: unknown) => void;

/** A query's settings, or a query that runs itself, such as a cursor or a COPY stream. */
interface Query {
  text?: string;
  callback?: Callback;
  submit?: unknown;
  handleError(error: Error, connection: unknown): void;
  handleReadyForQuery(connection: unknown): void;
}

interface Client extends EventEmitter {
  connection: EventEmitter;
  connectionParameters: { query_timeout?: number };
  readyForQuery: boolean;
  query(...args: unknown[]): unknown;
  end(callback: () => void): void;
  release: Release;
}

interface Pool extends EventEmitter {
  Client?: { prototype: unknown };
  connect(callback?: (error: unknown, client?: Client, release?: Release) => void): Promise<Client> | void;
  query(...args: unknown[]): unknown;
}

const NOT_COMMITTED = "Cannot commit: a statement had failed, so PostgreSQL rolled the transaction back. " +
  "To go on after an error, run the statement in a savepoint";
const BEGIN_ON_POOL =
  "Cannot begin a transaction with pool.query: the connection goes back to the pool at once. " +
  "Take a client with pool.connect";

const guards = new WeakMap<object, ClientGuard>();
const guardedPools = new WeakSet<object>();

/**
 * Guards a `Pool` or a `Client` of `pg`, in place, and returns it. A COMMIT that stores nothing then fails, a late
 * query is refused, and a connection whose state is unknown is dropped. Anything else throws a `TypeError`.
 */
export function guardPg<Target>(target: Target): Target {
  const isClient = (value: unknown): boolean => hasMethods(value, "query", "_handleReadyForQuery");
  if (isClient(target) && hasMethods((target as Client).connection, "prependListener")) {
    guardOf(target as Client);
  } else if (hasMethods(target, "connect", "on") && isClient((target as Pool).Client?.prototype)) {
    guardPool(target as Pool);
  } else unsupported("guardPg", target, "a Pool or a Client of pg 8.11 or a later 8.x, without pg-native");
  return target;
}

/** The key is the client's `connection`, which is the same through each lease. */
function guardOf(client: Client): ClientGuard {
  if (!guards.has(client.connection)) guards.set(client.connection, new ClientGuard(client));
  return guards.get(client.connection)!;
}

function guardPool(pool: Pool): void {
  if (guardedPools.has(pool)) return;
  guardedPools.add(pool.on("error", ignore));
  const connect = pool.connect.bind(pool);
  pool.connect = (callback) => {
    if (!callback) return connect()!.then((client) => guardOf(client).lease());
    const caller = new AsyncResource("guardPg");
    connect((error, client, release) => {
      const lease = client && guardOf(client).lease();
      caller.runInAsyncScope(callback, undefined, error, lease, lease?.release ?? release);
    });
  };
  // The guard would drop the connection after this BEGIN, and each later statement would then commit by itself.
  const query = pool.query.bind(pool);
  pool.query = (...args) => {
    const text = (args[0] as Query | undefined)?.text ?? args[0];
    if (typeof text !== "string" || kindOf(text, POSTGRES) !== "begin") return query(...args);
    const [error, callback] = [new Error(BEGIN_ON_POOL), args.at(-1)];
    return typeof callback === "function" ? process.nextTick(callback, error) : Promise.reject(error);
  };
}

class ClientGuard {
  readonly #client: Client;
  readonly #send: Client["query"];
  readonly #session: Session;
  /** The pool's `release` for the current lease, until it is called. */
  #giveBack: Release | undefined;
  #hadCursor = false;

  constructor(client: Client) {
    const { end } = this.#client = client;
    this.#send = client.query.bind(client);
    let wasLost = false;
    const session = this.#session = new Session((cause) => {
      client.end = end; // pg-promise disables `end` while it has the client
      // Drizzle never releases a client whose BEGIN failed.
      if (this.#giveBack) return this.#release(cause);
      client.end(ignore);
      // This is how the pools of knex and Sequelize learn that a client is unusable.
      if (!wasLost) client.emit("error", cause);
    });
    client.on("error", (error) => {
      wasLost = true;
      session.drop(error);
    });
    client.connection.prependListener("readyForQuery", ({ status }) => session.noteStatus(status !== "I"));
    client.query = (...args) => this.#query(args, false);
  }

  lease(): Client {
    const release = this.#giveBack = this.#client.release;
    let isGivenBack = false;
    return overlay(this.#client, {
      query: (...args) => this.#query(args, isGivenBack),
      release: (drop) => {
        if (isGivenBack) return release(drop); // pg throws its own error
        isGivenBack = true;
        if (drop) this.#session.drop(drop instanceof Error ? drop : new Error("release(true) was called"));
        this.#session.whenSettled(() => {
          this.#session.reclaim();
          this.#release(undefined);
        });
      },
    });
  }

  #release(drop: unknown): void {
    const giveBack = this.#giveBack;
    this.#giveBack = undefined;
    giveBack?.(drop);
  }

  #query(args: unknown[], isGivenBack: boolean): unknown {
    const query = (typeof args[0] === "string" ? { text: args[0] } : args[0]) as Query | undefined;
    if (!query) return this.#send(...args);
    const session = this.#session;
    const text = typeof query.text === "string" ? query.text : "";
    const statement = session.request(kindOf(text, POSTGRES), isGivenBack);
    const verdict = session.admit(statement);
    const runsItself = typeof query.submit === "function";
    if (verdict === "send" && statement.kind === "plain" && !runsItself) return this.#send(...args);

    const given = args.findLast((each) => typeof each === "function") as Callback | undefined;
    let { callback = given } = query;
    const answer: Callback = (error, result) => {
      const isUnconfirmed = statement.kind === "commit" && !error &&
        !/^(COMMIT|PREPARE)$/.test(result?.command ?? "");
      const failure = isUnconfirmed ? new Error(NOT_COMMITTED) : error;
      if (isUnconfirmed) session.lose(failure!);
      // After the answer ROLLBACK, the connection is clean and may stay.
      const settle = (): void => session.settle(statement, result?.command === "ROLLBACK" ? null : failure);
      // A script that fails may leave its transaction open, and the server tells that only after the error.
      if (error && statement.kind === "ending") this.#whenIdle(settle);
      else settle();
      callback!(failure, failure ? undefined : result);
    };
    if (runsItself) {
      query.callback ??= callback;
      if (verdict === "send") return this.#submit(query, (error) => session.settle(statement, error));
      const error = verdict === "skip" ? new Error("Cannot roll back: the transaction has ended") : verdict;
      process.nextTick(() => query.handleError(error, this.#client.connection));
      return query;
    }
    const promise = callback ? undefined : new Promise((resolve, reject) => {
      callback = (error, result) => error ? reject(error) : resolve(result);
    });
    const values = typeof args[1] === "function" ? undefined : args[1];
    const send = (): unknown => this.#send({ ...query, text }, values, answer);
    if (verdict === "skip") process.nextTick(callback!, null, { command: "ROLLBACK", rows: [] });
    else if (verdict !== "send") process.nextTick(callback!, verdict);
    // A COMMIT that waits behind an open cursor would use up its `query_timeout` there, and could then still run.
    else if (statement.kind === "commit" && session.hasOwner && this.#hadCursor) this.#whenIdle(send);
    else send();
    return promise;
  }

  /** Sends a query that runs itself. */
  #submit(query: Query, settle: (error?: Error) => void): unknown {
    this.#hadCursor = true;
    // pg clears the timer of `query_timeout` in `callback`, which a cursor never calls. That timer would later
    // disturb whoever has the connection.
    const leavesTimer = !query.callback && this.#client.connectionParameters.query_timeout;
    if (leavesTimer) query.callback = ignore;
    const { handleError, handleReadyForQuery } = query;
    const end = (error?: Error): void => {
      if (leavesTimer) query.callback!(null);
      settle(error);
    };
    query.handleError = (error, connection) => {
      // A cursor asks the server for an answer after each error. A second answer would be taken for the next query's.
      query.handleError = ignore;
      end(error);
      handleError.call(query, error, connection);
    };
    query.handleReadyForQuery = (connection) => (end(), handleReadyForQuery.call(query, connection));
    return this.#send(query);
  }

  /** Calls `action` once the server has answered every query, or the connection has ended. */
  #whenIdle(action: () => void): void {
    const client = this.#client;
    if (client.readyForQuery) return action();
    const proceed = (): void => {
      client.off("drain", proceed).off("end", proceed);
      action();
    };
    client.on("drain", proceed).on("end", proceed);
  }
}
