// The values of a `Bean.per`'s key, which are users' data.

import { isObjectKeyword } from "effect/Predicate";
import { userText } from "../../errors/describe.ts";

const NAMING_FIELDS = ["id", "name", "key", "slug"];

/** A key as text for a log. The other fields of an object may be secrets, so only one that names it is shown. */
export function describeKey(key: unknown): string {
  try {
    if (!isObjectKeyword(key)) return userText(String(key));
    const name = NAMING_FIELDS.map((field) => Reflect.get(key, field)).find((value) =>
      value !== undefined && !isObjectKeyword(value)
    );
    return name === undefined ? "an object" : userText(String(name));
  } catch {
    return "an object";
  }
}

/** Whether `key` is an object that has the same contents as a different object among `others`. */
export function hasLookalike(key: unknown, others: Iterable<unknown>): boolean {
  if (!isObjectKeyword(key)) return false;
  // It is loaded here, since most programs never need it and every import adds to the start-up time.
  const util = process.getBuiltinModule?.("node:util");
  try {
    for (const other of others) if (other !== key && util?.isDeepStrictEqual(key, other)) return true;
  } catch {
    // A getter or a proxy has refused to be read.
  }
  return false;
}
