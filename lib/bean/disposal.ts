// Infers how to free a value whose bean has no `release`. A method's name is weak evidence, so unclear cases warn.

import { isObjectKeyword } from "effect/Predicate";
import { type Kind, KINDS, OR_NOT, whyNotAwaited } from "./resources/kinds.ts";
import { field, has, method, tagOf } from "./fields.ts";
import type { Releasing } from "./resources/releasing.ts";

export interface Disposal extends Pick<Kind, "closesSource"> {
  readonly free?: (release: Releasing) => unknown;
  /** A warning that says why the bean should have a `release` of its own, and what to write. */
  readonly doubt?: string;
  /** The resource, if the value only wraps it. */
  readonly client?: object;
}

export const DISPOSE: readonly PropertyKey[] = [Symbol.asyncDispose, Symbol.dispose];
const INFERRED = [...DISPOSE, "close", "shutdown"];
/** These methods are only suggested, never called: some fail on a second call, and programs often call them. */
const SUGGESTED = "end destroy disconnect $disconnect terminate dispose forceShutdown quit stop kill".split(
  " ",
);

/** How to free `value`, or `undefined` if the value does not look like a resource. */
export function disposalOf(value: object, suggests: boolean): Disposal | undefined {
  const name = INFERRED.find((name) => has(value, name));
  const kind = kindOf(value, name);
  if (kind) {
    const { free, doubt, closesSource } = kind;
    return {
      free: free && ((release) => free(value as never, release, name!)),
      doubt: doubt?.(value as never, name!),
      closesSource,
    };
  }
  if (name !== undefined) return { free: () => callToFree(value, name), doubt: whyNotAwaited(value, name) };
  return suggests ? suggestion(value) : undefined;
}

/** Frees a value that was given to `ctx.use`. `name` is its `Symbol.asyncDispose` or `Symbol.dispose`. */
export function dispose(value: object, name: PropertyKey, release: Releasing): unknown {
  const free = kindOf(value, name)?.free;
  return free ? free(value as never, release, name) : callToFree(value, name);
}

function kindOf(value: object, name: PropertyKey | undefined): Kind | undefined {
  const tag = tagOf(value);
  if (name === undefined && tag === undefined && !has(value, "terminate")) return undefined;
  const traits = { name, tag };
  return KINDS.find((kind) => kind.is(value, traits));
}

/** Calls the method `name`. An error is ignored if the value says that it is closed already. */
function callToFree(value: object, name: PropertyKey): unknown {
  const call = (): unknown => method(value, name).call(value);
  if (field(value, "listening") !== false && field(value, "isOpen") !== false) return call();
  return new Promise((resolve) => resolve(call())).catch(() => {});
}

function suggestion(value: object): Disposal | undefined {
  // A Drizzle database can be closed only through its driver, and a `MessageChannel` through a port.
  const inner = ["$client", "port1"].find((name) => isObjectKeyword(field(value, name)));
  const client = inner === undefined ? undefined : field(value, inner) as object;
  const [owner, path] = client ? [client, `self.${inner}`] : [value, "self"];
  // A method with a parameter probably does something else, like a repository's `destroy(id)`.
  let name = (client ? ["end", "close"] : SUGGESTED).find((name) =>
    has(owner, name) && (client || name === "end" || method(owner, name).length === 0)
  );
  if (name === undefined || value === process) return undefined;
  // A pooled connection should be returned to its pool, not ended.
  if (name === "end" && has(owner, "release")) name = "release";
  const advice = `Write release: (self) => ${path}.${name}(), ${OR_NOT}`;
  return { client, doubt: `its value has ${name}(), which is never called for you. ${advice}` };
}
