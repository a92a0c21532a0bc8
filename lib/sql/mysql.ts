import { AsyncResource } from "node:async_hooks";
import type { Buffer } from "node:buffer";
import { errorMonitor, type EventEmitter } from "node:events";
import process from "node:process";
import { hasMethods, ignore, overlay, unsupported } from "./driver.ts";
import { Session, type Verdict } from "./session.ts";
import { kindOf, MYSQL } from "./statements.ts";

type MysqlError = Error & { fatal?: boolean; sqlState?: string };
type Packet = { buffer: Buffer; offset: number };

/** An entry in the queue of a connection. mysql2 starts it with no packet, and then passes it each packet. */
interface Command extends EventEmitter {
  sql?: string;
  /** The text of a command that prepares a statement. */
  query?: string;
  /** What a command executes. It stays undefined if preparing it failed, which the caller has been told. */
  statement?: { query: string };
  onResult?(error: MysqlError | null, ...results: unknown[]): void;
  /** Returns whether the command has ended. */
  execute(packet: Packet | undefined, connection: Connection): boolean;
}

interface Connection extends EventEmitter {
  stream: { destroy(): void };
  addCommand(command: Command): Command;
  ping(callback: () => void): Command;
  release(): void;
  _removeFromPool(): void;
  _handleFatalError(error: Error): void;
}

interface Pool {
  getConnection(callback: (error: unknown, connection?: Connection) => void): void;
  releaseConnection(connection: Connection): void;
}

/** The classes of SQLSTATE for bad data, constraints, syntax and SIGNAL. These errors undo only their statement. */
const UNDOES_ONLY_ITSELF = /^(2[123]|4[245])/;
const DEADLOCK = "40001";

const guards = new WeakMap<object, ConnectionGuard>();
const guardedPools = new WeakSet<object>();
const leases = new WeakSet<object>();

/**
 * Guards a pool or a connection of `mysql2` or `mysql2/promise`, in place, and returns it. Nothing then runs after
 * the server has ended a transaction, and nothing commits a scope's transaction early. Anything else throws a
 * `TypeError`.
 */
export function guardMysql<Target>(target: Target): Target {
  const wrapper = target as { pool?: unknown; connection?: unknown } | undefined;
  const core = wrapper?.pool ?? wrapper?.connection ?? target;
  if (hasMethods(core, "addCommand", "ping", "_handleFatalError")) {
    if (!leases.has(core as Connection)) guardOf(core as Connection);
  } else if (hasMethods(core, "getConnection", "releaseConnection", "execute", "_removeConnection")) {
    guardPool(core as Pool);
  } else unsupported("guardMysql", target, "a pool or a connection of mysql2 3.x, but not a pool cluster");
  return target;
}

function guardOf(connection: Connection): ConnectionGuard {
  if (!guards.has(connection)) guards.set(connection, new ConnectionGuard(connection));
  return guards.get(connection)!;
}

function guardPool(pool: Pool): void {
  if (guardedPools.has(pool)) return;
  guardedPools.add(pool);
  const [get, release] = [pool.getConnection.bind(pool), pool.releaseConnection.bind(pool)];
  pool.releaseConnection = (connection) =>
    leases.has(connection) ? connection.release() : release(connection);
  pool.getConnection = (callback) => {
    const caller = new AsyncResource("guardMysql");
    get((error, connection) => {
      // When a connection is removed, the pool passes a waiting callback to `getConnection` a second time.
      const lease = !connection || leases.has(connection) ? connection : guardOf(connection).lease();
      caller.runInAsyncScope(callback, undefined, error, lease);
    });
  };
}

/** Whether an OK or EOF packet says that a transaction is open. */
function isInTransaction({ buffer, offset }: Packet): boolean {
  const afterNumber = (at: number): number => at + ({ 0xfc: 3, 0xfd: 4, 0xfe: 9 }[buffer[at]] ?? 1);
  return (buffer[buffer[offset] === 0 ? afterNumber(afterNumber(offset + 1)) : offset + 3] & 1) === 1;
}

/** Ends a command that was not sent. A caller may add its listeners after the call, so they get a tick to do so. */
function finish(command: Command, verdict: "skip" | Error): void {
  process.nextTick(() => {
    if ("statement" in command && !command.statement) return;
    if (command.onResult) verdict === "skip" ? command.onResult(null, {}) : command.onResult(verdict);
    else if (verdict !== "skip") command.emit("error", verdict);
    command.emit("end");
  });
}

class ConnectionGuard {
  readonly #connection: Connection;
  readonly #session: Session;
  #enqueue: Connection["addCommand"];
  /** An error that may have ended the transaction, as a lock timeout does on some servers. Errors carry no status. */
  #doubt: Error | undefined;

  constructor(connection: Connection) {
    this.#connection = connection;
    this.#enqueue = connection.addCommand;
    this.#session = new Session((cause: MysqlError) => {
      // Unlike `destroy`, this fails the commands that are waiting.
      if (!cause.fatal) connection._handleFatalError(new Error("The connection was dropped", { cause }));
      connection.stream.destroy();
    });
    connection.on("error", (error) => this.#session.drop(error));
    // mysql2 assigns another `addCommand` when the connection closes.
    const add = (command: Command): Command => this.#add(command, false);
    Object.defineProperty(connection, "addCommand", {
      get: () => add,
      set: (closed) => this.#enqueue = closed,
    });
  }

  lease(): Connection {
    const connection = this.#connection;
    let isGivenBack = false;
    const add = (command: Command): Command => {
      const { onResult, query } = command;
      // A prepared statement must run through the lease too.
      const adopt = (prepared: unknown): unknown =>
        prepared && Object.create(prepared, { _connection: { value: lease } });
      if (query !== undefined && onResult) command.onResult = (error, it) => onResult(error, adopt(it));
      return this.#add(command, isGivenBack);
    };
    const lease: Connection = overlay(connection, {
      get addCommand() {
        return add;
      },
      // A close through the lease closes the connection itself.
      set addCommand(closed) {
        connection.addCommand = closed;
      },
      release: () => {
        if (isGivenBack) return;
        isGivenBack = true;
        this.#session.whenSettled(() => {
          this.#session.reclaim();
          connection.release();
        });
      },
      _removeFromPool: () => connection._removeFromPool(),
    });
    leases.add(lease);
    return lease;
  }

  #add(command: Command, isGivenBack: boolean): Command {
    const session = this.#session;
    const text = command.sql ?? command.statement?.query ?? command.query;
    const isPrepare = command.query !== undefined;
    const statement = session.request(text && !isPrepare ? kindOf(text, MYSQL) : "plain", isGivenBack);
    if (text !== undefined && (statement.isLate || session.dropped)) {
      finish(command, session.admit(statement) as "skip" | Error);
      return command;
    }
    // Commands that run no SQL, such as the one that closes the connection, are never refused.
    const admit = (): Verdict => text === undefined || isPrepare ? "send" : session.admit(statement);
    this.#follow(command, admit, (error) => session.settle(statement, error));
    this.#enqueue.call(this.#connection, command);
    return command;
  }

  /** Asks `admit` when the command's turn comes, and tells `settle` of the answer before the program hears of it. */
  #follow(command: Command, admit: () => Verdict, settle: (error?: Error) => void): void {
    const { execute, onResult } = command;
    let hasEnded = false;
    let ping: Command | undefined;
    let last: Packet | undefined;
    const onError = (error: MysqlError): void => {
      if (hasEnded) return;
      hasEnded = true;
      this.#noteError(error);
      settle(error);
    };
    let wasTold = false;
    command.onResult &&= (error, ...results) => {
      // Dropping the connection fails its current command once more.
      if (wasTold) return;
      wasTold = true;
      if (error) onError(error);
      onResult!.call(command, error, ...results);
    };
    command.on(errorMonitor, onError).prependListener("end", () => {
      if (hasEnded) return;
      hasEnded = true;
      if (last && command.query === undefined) this.#session.noteStatus(isInTransaction(last));
      settle();
    });
    let hasStarted = false;
    command.execute = (packet, connection) => {
      if (hasStarted) {
        last = packet && { buffer: packet.buffer, offset: packet.offset };
        return execute.call(command, packet, connection);
      }
      if (this.#doubt && this.#session.isOpen) {
        if (packet && !isInTransaction(packet)) this.#session.lose(this.#doubt);
        ping ??= connection.ping.call({ addCommand: (it: Command) => it }, ignore);
        if (!ping.execute(packet, connection)) return false;
      }
      this.#doubt = undefined;
      hasStarted = true;
      const verdict = admit();
      if (verdict === "send") return execute.call(command, undefined, connection);
      hasEnded = true;
      finish(command, verdict);
      return true;
    };
  }

  #noteError(error: MysqlError): void {
    const session = this.#session;
    if (error.fatal) session.drop(error);
    else if (session.isOpen && error.sqlState === DEADLOCK) session.lose(error);
    else if (session.isOpen && !UNDOES_ONLY_ITSELF.test(error.sqlState ?? "")) this.#doubt = error;
  }
}
