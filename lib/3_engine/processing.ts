// A bean's `init` with the processors around it.

import * as Exit from "effect/Exit";
import type { Processor } from "../1_definitions/processor.ts";
import type { Attempt } from "./attempt.ts";
import { Call, type Outcome } from "./call.ts";
import { type Done, repeat } from "./fibers.ts";
import type { Instance } from "./instance.ts";

interface Part {
  readonly hook: (call: Call) => unknown;
  /** Whether its result, if it has one, becomes the value that others see. */
  readonly wraps?: true;
}

/** The parts of the step, or nothing if no processor matches. It also registers each `beforeRelease`. */
export function processed(
  instance: Instance,
  processors: readonly Processor[],
  own: Part["hook"] | undefined,
): Part[] | undefined {
  const bean = { name: instance.name };
  let matching: readonly Processor[];
  try {
    matching = processors.filter((processor) => processor.matches?.(instance.raw, bean) ?? true);
  } catch (cause) {
    return [{ hook: () => Exit.die(cause) }];
  }
  if (matching.length === 0) return undefined;

  const parts: Part[] = [];
  for (const processor of matching) {
    if (processor.beforeInit) parts.push({ hook: () => processor.beforeInit!(instance.raw, bean) });
  }
  if (own) parts.push({ hook: own });
  for (const processor of matching) {
    if (processor.afterInit) {
      parts.push({ hook: () => processor.afterInit!(instance.value, bean), wraps: true });
    }
  }
  for (const processor of instance.definition.kind === "value" ? [] : matching.toReversed()) {
    if (processor.beforeRelease) instance.life!.add(() => processor.beforeRelease!(instance.raw, bean));
  }
  return parts;
}

/** Runs them in turn, up to the first that fails. */
export function runParts(instance: Instance, attempt: Attempt, parts: Part[], done: Done<Outcome>): void {
  let result: Outcome = Exit.void;
  repeat((next) => {
    const part = result._tag === "Success" ? parts.shift() : undefined;
    if (part === undefined) return false;
    new Call(instance, "init", attempt, instance.life).run(part.hook, (outcome) => {
      if (part.wraps && outcome._tag === "Success" && outcome.value !== undefined) {
        instance.value = outcome.value;
      }
      result = outcome;
      next();
    });
    return true;
  }, () => done(result));
}
