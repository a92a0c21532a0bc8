// Stands in for @std/assert 1.0 where JSR cannot be reached. The signatures are the same.
// deno-lint-ignore-file no-explicit-any

import node from "node:assert/strict";

type ErrorClass<E> = abstract new (...args: any[]) => E;

export function assert(expr: unknown, msg = ""): asserts expr {
  node.ok(expr, msg || "Expected a truthy value");
}

export function assertEquals<T>(actual: T, expected: T, msg?: string): void {
  if (msg === undefined) node.deepEqual(actual, expected);
  else node.deepEqual(actual, expected, `${msg}: ${Deno.inspect(actual)} is not ${Deno.inspect(expected)}`);
}

export function assertStrictEquals<T>(actual: unknown, expected: T, msg?: string): asserts actual is T {
  assert(Object.is(actual, expected), msg ?? `${Deno.inspect(actual)} is not ${Deno.inspect(expected)}`);
}

export function assertStringIncludes(actual: string, expected: string, msg?: string): void {
  assert(actual.includes(expected), msg ?? `Expected to find "${expected}" in:\n${actual}`);
}

export function assertMatch(actual: string, expected: RegExp, msg?: string): void {
  assert(expected.test(actual), msg ?? `Expected to match ${expected}:\n${actual}`);
}

function matching(error: unknown, kind?: ErrorClass<Error> | string, includes = ""): unknown {
  if (typeof kind !== "function") return error;
  assert(error instanceof kind, `Expected a ${kind.name}, but got ${Deno.inspect(error)}`);
  assertStringIncludes(error.message, includes);
  return error;
}

export function assertThrows(fn: () => unknown, msg?: string): unknown;
export function assertThrows<E extends Error = Error>(
  fn: () => unknown,
  ErrorClass: ErrorClass<E>,
  msgIncludes?: string,
  msg?: string,
): E;
export function assertThrows(
  fn: () => unknown,
  kind?: ErrorClass<Error> | string,
  includes?: string,
): unknown {
  try {
    fn();
  } catch (error) {
    return matching(error, kind, includes);
  }
  node.fail("Expected the function to throw");
}

export function assertRejects(fn: () => PromiseLike<unknown>, msg?: string): Promise<unknown>;
export function assertRejects<E extends Error = Error>(
  fn: () => PromiseLike<unknown>,
  ErrorClass: ErrorClass<E>,
  msgIncludes?: string,
  msg?: string,
): Promise<E>;
export async function assertRejects(
  fn: () => PromiseLike<unknown>,
  kind?: ErrorClass<Error> | string,
  includes?: string,
): Promise<unknown> {
  return await fn().then(
    () => node.fail("Expected the function to reject"),
    (error) => matching(error, kind, includes),
  );
}
