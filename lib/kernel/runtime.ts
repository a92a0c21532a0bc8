export const IS_DENO = "Deno" in globalThis;
export const IS_WORKERD = "WebSocketPair" in globalThis;
export const IS_BUN: boolean =
  (globalThis as { process?: { versions?: { bun?: string } } }).process?.versions?.bun !== undefined;

/** The value that a runtime or a package keeps on `object`, under a private symbol with this description. */
export function hiddenField(object: object, name: string): unknown {
  const field = Object.getOwnPropertySymbols(object).find(({ description }) => description === name);
  return field && Reflect.get(object, field);
}
