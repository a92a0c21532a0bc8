// What both guards need to recognize a driver's object, and to lend out a connection.

export const ignore = (): void => {};

export const hasMethods = (value: unknown, ...names: string[]): boolean =>
  names.every((name) => typeof (value as Record<string, unknown> | null | undefined)?.[name] === "function");

export function unsupported(guard: string, target: unknown, supported: string): never {
  const hint = hasMethods(target, "then") ? ". This is a promise, so await it first" : "";
  throw new TypeError(`Cannot guard the target: ${guard} supports ${supported}${hint}`);
}

/** A view of `connection` with some methods replaced. Each borrower gets its own, so a former one is recognized. */
export function overlay<Connection extends object>(
  connection: Connection,
  own: Partial<Connection>,
): Connection {
  const holderOf = (name: PropertyKey): object => Object.hasOwn(own, name) ? own : connection;
  return new Proxy(connection, {
    get: (_, name) => Reflect.get(holderOf(name), name),
    set: (_, name, value) => Reflect.set(holderOf(name), name, value),
  });
}
