// The words for what an app is waiting for: its steps in progress and its open scopes.

import { describeMillis, quote } from "./describe.ts";
import { describeBean, type Failure } from "./errors.ts";

export function describeAge(millis: number): string {
  if (millis < 999.5) return describeMillis(millis);
  const seconds = Math.round(millis / 1000);
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

/** Describes the first `limit` items, and counts the rest. */
export function firstFew<T>(items: readonly T[], limit: number, describe: (item: T) => string): string {
  const rest = items.length > limit ? ` and ${items.length - limit} more` : "";
  return items.slice(0, limit).map(describe).join(", ") + rest;
}

export function describeStep({ bean, key, step }: Omit<Failure, "cause">): string {
  if (step === "scope") return "work in scopes";
  if (step === "listener") return `a ${quote(bean)} listener`;
  return step === "boot" ? "another bean" : `${describeBean({ bean, key })} (${step})`;
}

export interface OpenScope {
  readonly label: string;
  readonly age: number;
  readonly beans: readonly string[];
}

/** The label of a scope that is neither a request nor a bean's job. */
export const PLAIN_LABEL = "a scope";

/** A scope that has no label of its own can be recognised only by its beans, so those are named. */
export function describeScope({ label, age, beans }: OpenScope): string {
  const hint = label === PLAIN_LABEL && beans.length > 0 ? `, with ${firstFew(beans, 2, quote)}` : "";
  return `${label} (${describeAge(age)}${hint})`;
}
