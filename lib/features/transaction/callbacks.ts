// A savepoint is a method that takes a callback. The driver gives that callback a new handle on the connection, and
// sends a statement of its own when the callback ends. Neither may outlive the transaction.

import { isObjectKeyword } from "effect/Predicate";
import { has } from "../../bean/fields.ts";
import { isThenable } from "../../kernel/async.ts";
import { type Method, Seal, type SealKeeper } from "./seal.ts";

/** A user's function that was passed to a method of the transaction. */
interface Callback {
  /** The function that the driver gets instead. It is the same each time, so that `unsubscribe(callback)` finds it. */
  readonly wrapper: Method;
  /** The name of the method that it was last passed to. */
  method: string;
  /** How many of the driver's calls may be waiting for it. A listener has none. */
  waiters: number;
  /** How often the driver has called it. */
  starts: number;
}

/** A promise that a callback has returned, and that has not settled. */
interface Run {
  readonly callback: Callback;
  readonly abort: (reason: unknown) => void;
}

const SAVEPOINT = /^(transaction|savepoint)$/;

/** The calls of one transaction that were given a callback. */
export class Callbacks {
  readonly #keeper: SealKeeper;
  readonly #known = new WeakMap<Method, Callback>();
  /** The driver's pending calls, each with the name of its method. */
  readonly #calls = new Map<Promise<unknown>, string>();
  readonly #runs = new Set<Run>();
  /** The callbacks that are waiting for a savepoint to open, where the driver's call cannot be followed. */
  readonly #notStarted = new Set<Callback>();

  constructor(keeper: SealKeeper) {
    this.#keeper = keeper;
  }

  /** The name of a method whose call has not ended, if there is one. */
  get pendingMethod(): string | undefined {
    const [call] = this.#calls.values();
    const [notStarted] = this.#notStarted;
    return call ?? (notStarted ?? this.#awaitedRuns()[0]?.callback)?.method;
  }

  call(method: string, args: unknown[], call: Method): unknown {
    const callbacks = args.filter(isCallback).map((each) => this.#callbackFor(each));
    if (callbacks.length === 0) return call(...args);
    const starts = callbacks[0].starts;
    const result = call(...args.map((arg) => this.#known.get(arg as Method)?.wrapper ?? arg));
    if (!isThenable(result)) return result;
    for (const callback of callbacks) {
      callback.method = method;
      callback.waiters++;
    }
    // Calling `then` on a query builder would run its query, so the end of such a call stays unknown.
    if (!isNativePromise(result)) {
      // knex returns such an object for a savepoint too. Only the method's name distinguishes it from a query builder.
      if (SAVEPOINT.test(method) && callbacks[0].starts === starts) this.#notStarted.add(callbacks[0]);
      return result;
    }
    // The caller gets the derived promise, so a rejection that the caller ignores is still reported as unhandled.
    const followed: Promise<unknown> = result.finally(() => {
      this.#calls.delete(followed);
      for (const callback of callbacks) callback.waiters--;
    });
    this.#calls.set(followed, method);
    return Object.assign(followed, Object.fromEntries(Object.entries(result)));
  }

  /** Rejects the promises of the running callbacks, and resolves when the driver's calls have ended. */
  abort(reason: unknown): Promise<unknown> {
    // An inner savepoint must be undone before the savepoint around it.
    for (const run of this.#awaitedRuns().reverse()) run.abort(reason);
    return Promise.allSettled(this.#calls.keys());
  }

  #awaitedRuns(): Run[] {
    return [...this.#runs].filter(({ callback }) => callback.waiters > 0);
  }

  #callbackFor(original: Method): Callback {
    const known = this.#known.get(original);
    if (known) return known;
    // A proxy keeps the function's `length` and properties, which some drivers read.
    const wrapper = new Proxy(original, {
      apply: (_, self, args) => this.#run(callback, original, self, args),
    });
    const callback: Callback = { wrapper, method: "", waiters: 0, starts: 0 };
    this.#known.set(original, callback);
    return callback;
  }

  #run(callback: Callback, original: Method, self: unknown, args: unknown[]): unknown {
    callback.starts++;
    this.#notStarted.delete(callback);
    // The transaction may have ended while the driver was still opening the savepoint.
    const refusal = callback.waiters > 0 && this.#keeper.refusal();
    if (refusal) throw refusal;
    const given = [self, ...args];
    const sealed = isErrorFirst(args) ? given : given.map((each) => this.#seal(each));
    const result = Reflect.apply(original, sealed[0], sealed.slice(1));
    if (isNativePromise(result)) return this.#abortable(callback, result);
    // A callback that builds part of a query returns its argument, and the driver expects its own object.
    return sealed.includes(result) ? given[sealed.indexOf(result)] : result;
  }

  #seal(value: unknown): unknown {
    return needsNoSeal(value) ? value : new Seal(value as object, this.#keeper).proxy;
  }

  #abortable(callback: Callback, result: Promise<unknown>): Promise<unknown> {
    const abortable = new Promise((resolve, reject) => {
      const abort = (reason: unknown): void => {
        abortable.catch(() => {});
        reject(reason);
      };
      const run = { callback, abort };
      this.#runs.add(run);
      result.finally(() => this.#runs.delete(run)).then(resolve, reject);
    });
    return abortable;
  }
}

const isNativePromise = (value: unknown): value is Promise<unknown> =>
  value instanceof Promise && value.then === Promise.prototype.then;

/** A class is not a callback. TypeORM, for example, looks up the class in `manager.save(User, row)` by identity. */
function isCallback(value: unknown): value is Method {
  if (typeof value !== "function") return false;
  const prototype = Object.getOwnPropertyDescriptor(value, "prototype");
  // A class that was compiled to a plain function can be recognized only by its capital letter.
  return prototype === undefined || (prototype.writable === true && !/^[A-Z]/.test(value.name));
}

/** Whether these are the `(error, result)` of a Node-style callback. A result must stay usable after the end. */
const isErrorFirst = (args: unknown[]): boolean =>
  args.length > 1 && (args[0] === null || args[0] === undefined || args[0] instanceof Error);

const DATA_CLASSES = [Array, Error, Date, RegExp, Map, Set, ArrayBuffer, Promise, AbortSignal];

/**
 * Whether a value must go unsealed. Data, such as a row, cannot reach the connection and must stay usable after the
 * end. A stream must stay open to `destroy`, or the driver would wait for it for ever.
 */
function needsNoSeal(value: unknown): boolean {
  if (!isObjectKeyword(value) || ArrayBuffer.isView(value)) return true;
  if (DATA_CLASSES.some((kind) => value instanceof kind) || (has(value, "pipe") && has(value, "destroy"))) {
    return true;
  }
  const prototype = Object.getPrototypeOf(value);
  if (typeof value === "function" || (prototype !== null && prototype !== Object.prototype)) return false;
  // A row may hold an instance of any class, such as an interval or a decimal, but it has no methods.
  return !Reflect.ownKeys(value).some((name) => has(value, name));
}
