// Warns of hooks that compile and run, but do not do what their author expects.

import { isObjectKeyword } from "effect/Predicate";
import { contains } from "../bean/contents.ts";
import { disposalOf, DISPOSE } from "../bean/disposal.ts";
import { has } from "../bean/fields.ts";
import { field, tagOf } from "../bean/fields.ts";
import { dependenciesOf } from "../container/instance.ts";
import type { Instance } from "../container/model.ts";
import { isTaken } from "./ownership.ts";

const HOOKS = ["init", "start", "stop", "commit", "check", "release"] as const;

const isGenerator = (hook: unknown): boolean =>
  hook !== undefined && (tagOf(hook) === "GeneratorFunction" || tagOf(hook) === "AsyncGeneratorFunction");

export function warnOfGenerators({ definition, container, name }: Instance): void {
  for (const hook of HOOKS) {
    if (!isGenerator(definition[hook])) continue;
    container.app.env.warn(
      name,
      `its ${hook} is a generator function, so its body never runs. Remove the *, or wrap it in Effect.fn`,
    );
  }
}

/** Marks what `app.on` returns. A listener ends with its app, so a hook need not dispose of it. */
export const subscriptions = new WeakSet<object>();

const isLibraryValue = (value: object): boolean =>
  subscriptions.has(value) || has(value, "withScope") || has(value, "setRollbackOnly");

/** Whether a dependency holds `value`, or the bean itself does and has a hook that could close it. */
function isKept(instance: Instance, value: object): boolean {
  // A child process closes its own pipes, and `child.stdout.on(…)` returns one of them.
  if (contains(field(instance.raw, "stdio"), value)) return true;
  const { stop, release } = instance.definition;
  const holders = [...dependenciesOf(instance), ...stop || release ? [instance] : []];
  return holders.some(({ raw }) => raw === value || contains(raw, value));
}

/** Nothing closes the result of `init` or `start`, as in `start: () => Deno.serve(handler)`. */
export function warnIfDropped(instance: Instance, hook: "init" | "start", result: unknown): void {
  if (!isObjectKeyword(result) || result === instance.raw || isGenerator(instance.definition[hook])) return;
  const disposal = disposalOf(result, true);
  if (!disposal?.free && !disposal?.doubt) return;
  if (isLibraryValue(result) || isTaken(instance, disposal.client ?? result) || isKept(instance, result)) {
    return;
  }
  const cure = DISPOSE.some((name) => has(result, name)) ? "ctx.use(value)" : "ctx.use(value, howToCloseIt)";
  instance.container.app.env.warn(
    instance.name,
    `its ${hook} returns something that can be closed, but a hook's result is never closed. ` +
      `Write ${cure}, or return nothing if something else closes it`,
  );
}
