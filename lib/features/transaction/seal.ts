import { isObjectKeyword } from "effect/Predicate";

type Method = (...args: unknown[]) => unknown;

/** Stands before a driver's transaction. Once it is sealed, no call through it reaches the driver. */
export class Seal implements ProxyHandler<object> {
  readonly value: unknown;
  readonly #real: object;
  #methods: Map<Method, Method> | undefined;

  /** `refusal` gives the error for a call, once there is one. */
  constructor(real: unknown, readonly refusal: () => Error | undefined) {
    this.#real = real as object;
    // A proxy may not stand in for the methods of a frozen object, but may for those of its heir.
    const target = Object.isFrozen(real) && typeof real === "object" && real ? Object.create(real) : real;
    this.value = isObjectKeyword(real) ? new Proxy(target, this) : real;
  }

  get(_: object, name: PropertyKey): unknown {
    const value = Reflect.get(this.#real, name);
    if (name === "constructor" || !isObjectKeyword(value)) return value;
    if (typeof value === "function") return this.#method(value as Method);
    // As with Drizzle's `tx.query.users`, a call may be some fields away.
    return this.refusal() ? new Seal(value, this.refusal).value : value;
  }

  set(_: object, name: PropertyKey, value: unknown): boolean {
    return Reflect.set(this.#real, name, value);
  }

  apply(method: object, self: unknown, args: unknown[]): unknown {
    const refusal = this.refusal();
    if (refusal && method.constructor?.name === "AsyncFunction") return Promise.reject(refusal);
    if (refusal) throw refusal;
    // It is called on the real object, which keeps private fields and native slots working.
    const result = Reflect.apply(method as Method, method === this.#real ? self : this.#real, args);
    return result === this.#real ? this.value : result;
  }

  #method(method: Method): Method {
    const methods = this.#methods ??= new Map();
    if (!methods.has(method)) {
      methods.set(
        method,
        new Proxy(method, { apply: (...args) => this.apply(...args) }),
      );
    }
    return methods.get(method)!;
  }
}
