import { isObjectKeyword } from "effect/Predicate";

export type Method = (...args: unknown[]) => unknown;

/** What a seal needs from the transaction that it protects. */
export interface SealKeeper {
  /** The error for a call that comes too late, or `undefined` while the transaction is open. */
  refusal(): Error | undefined;
  /** Makes a call that has a function among its arguments. */
  callWithCallbacks(name: string, args: unknown[], call: Method): unknown;
  /** Makes a call of the transaction's own `rollback` method. */
  callRollback(call: () => unknown): unknown;
}

const ADDS_LISTENER = new Set<PropertyKey>(
  ["on", "once", "addListener", "prependListener", "prependOnceListener", "addEventListener"],
);
const REMOVES_LISTENER = new Set<PropertyKey>(
  ["off", "removeListener", "removeAllListeners", "removeEventListener"],
);

// A proxy must return the exact value of each read-only property of its target, so it could not seal a read-only
// method. The proxies therefore have blank targets. A bound function is the kind that has no `prototype`.
const BLANK_OBJECT = {};
const BLANK_FUNCTION = function (): void {}.bind(undefined);

const blankFor = (real: object): object =>
  typeof real === "function" ? BLANK_FUNCTION : Array.isArray(real) ? [] : BLANK_OBJECT;

/** A proxy for a driver's object or function. After the transaction ends, no call through it reaches the driver. */
export class Seal implements ProxyHandler<object> {
  readonly proxy: object;
  readonly #real: object;
  readonly #keeper: SealKeeper;
  /** Whether this is the value that `run` gave to `work`, and not a savepoint or a member. */
  readonly #isTransaction: boolean;
  /** For a method: the seal of the object that the method was read from, and the method's name. */
  readonly #owner: Seal | undefined;
  readonly #name: PropertyKey;
  #methods: Map<unknown, object> | undefined;

  constructor(real: object, keeper: SealKeeper, isTransaction = false, owner?: Seal, name: PropertyKey = "") {
    this.#real = real;
    this.#keeper = keeper;
    this.#isTransaction = isTransaction;
    this.#owner = owner;
    this.#name = name;
    this.proxy = new Proxy(blankFor(real), this);
  }

  get(_: object, name: PropertyKey): unknown {
    const value = Reflect.get(this.#real, name);
    if (name === "constructor" || name === "prototype" || !isObjectKeyword(value)) return value;
    if (typeof value === "function") return this.#method(value, name);
    // A method can be several properties away, as in Drizzle's `tx.query.users.findMany()`.
    return this.#keeper.refusal() ? new Seal(value, this.#keeper).proxy : value;
  }

  apply(_: object, self: unknown, args: unknown[]): unknown {
    const keeper = this.#keeper;
    const name = this.#name;
    const refusal = keeper.refusal();
    if (refusal && !REMOVES_LISTENER.has(name)) {
      if (this.#real.constructor?.name === "AsyncFunction") return Promise.reject(refusal);
      throw refusal;
    }
    // A savepoint's `rollback` undoes only that savepoint.
    if (name === "rollback" && this.#owner!.#isTransaction) {
      return keeper.callRollback(() => this.#call(self, args));
    }
    if (!args.some(isFunction) || ADDS_LISTENER.has(name) || REMOVES_LISTENER.has(name)) {
      return this.#call(self, args);
    }
    return keeper.callWithCallbacks(String(name), args, (...args) => this.#call(self, args));
  }

  /** Calls a method on the real object, because a proxy does not have that object's private fields. */
  #call(self: unknown, args: unknown[]): unknown {
    const owner = this.#owner;
    const result = Reflect.apply(this.#real as Method, owner ? owner.#real : self, args);
    if (owner && result === owner.#real) return owner.proxy;
    return result === this.#real ? this.proxy : result;
  }

  #method(method: object, name: PropertyKey): object {
    const methods = this.#methods ??= new Map();
    let sealed = methods.get(method);
    if (sealed === undefined) {
      // `call`, `apply` and `bind` must act on the proxy. On the real function they would go around the seal.
      const { call, apply, bind } = Function.prototype;
      if (method === call || method === apply || method === bind) return method;
      methods.set(method, sealed = new Seal(method, this.#keeper, false, this, name).proxy);
    }
    return sealed;
  }

  // The remaining traps only forward to the real object.

  set(_: object, name: PropertyKey, value: unknown): boolean {
    return Reflect.set(this.#real, name, value);
  }

  has(_: object, name: PropertyKey): boolean {
    return Reflect.has(this.#real, name);
  }

  deleteProperty(_: object, name: PropertyKey): boolean {
    return Reflect.deleteProperty(this.#real, name);
  }

  defineProperty(_: object, name: PropertyKey, property: PropertyDescriptor): boolean {
    return Reflect.defineProperty(this.#real, name, property);
  }

  ownKeys(): (string | symbol)[] {
    return Reflect.ownKeys(this.#real);
  }

  getOwnPropertyDescriptor(blank: object, name: PropertyKey): PropertyDescriptor | undefined {
    const property = Reflect.getOwnPropertyDescriptor(this.#real, name);
    // A proxy may report a property as permanent only if its target has that property.
    const isPermanent = Array.isArray(blank) && name === "length";
    return property && { ...property, ...isPermanent ? { writable: true } : { configurable: true } };
  }

  getPrototypeOf(): object | null {
    return Reflect.getPrototypeOf(this.#real);
  }

  setPrototypeOf(_: object, prototype: object | null): boolean {
    return Reflect.setPrototypeOf(this.#real, prototype);
  }

  construct(_: object, args: unknown[], subclass: object): object {
    return Reflect.construct(
      this.#real as Method,
      args,
      (subclass === this.proxy ? this.#real : subclass) as Method,
    );
  }

  /** Refuses, because all seals share their blank targets. */
  preventExtensions(): boolean {
    return false;
  }
}

const isFunction = (value: unknown): boolean => typeof value === "function";
