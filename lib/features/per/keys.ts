// Describes and compares the key values of a `Bean.per`, which are users' data.

import { isObjectKeyword } from "effect/Predicate";
import { userText } from "../../errors/describe.ts";

const NAMING_FIELDS = ["id", "name", "key", "slug"];

/** A key as text for a log. For an object, only an identifying field is shown, because the others may be secret. */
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
  // `node:util` is loaded here, because most programs never need it and every import adds to the start-up time.
  const util = process.getBuiltinModule?.("node:util");
  try {
    for (const other of others) if (other !== key && util?.isDeepStrictEqual(key, other)) return true;
  } catch {
    // A getter or a proxy has thrown, so the keys cannot be compared.
  }
  return false;
}
