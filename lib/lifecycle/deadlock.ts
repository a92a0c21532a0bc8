// Detects a deadlock: a hook waits for a bean, and that bean waits for the hook.

import * as Effect from "effect/Effect";
import type { Attempt, Instance } from "../container/model.ts";
import { quote } from "../errors/describe.ts";
import { WiringError } from "../errors/errors.ts";
import { dependenciesFirst } from "../graph/order.ts";
import { Call } from "../kernel/call.ts";

type Node = Instance | Attempt;

function waitsOf(node: Node): Node[] {
  const beans = "slot" in node ? node.needs : [...node.instances, ...node.blockedOn];
  const isAwaited = ({ requester }: Attempt): boolean => !(requester instanceof Call) || requester.isPending;
  return [...beans.filter((bean) => !bean.isPublished), ...[...node.requests ?? []].filter(isAwaited)];
}

/** The names on a cycle of waits from `attempt` back to itself, beginning with the bean that asked. */
function cycleThrough(attempt: Attempt): string[] | undefined {
  let names: string[] | undefined;
  dependenciesFirst<Node>([attempt], waitsOf, (path, target) => {
    if (target === attempt) names ??= path.flatMap((node) => "slot" in node ? node.name : []);
  });
  return names && [names.at(-1)!, ...names];
}

/** Fails if `attempt` and the hook that requested it are waiting for each other. */
export function refuseCycle(attempt: Attempt): Effect.Effect<void, WiringError> {
  if (cycleThrough(attempt) === undefined) return Effect.void;
  // The hook may return without awaiting its request, which is no deadlock. So check again after one turn.
  return Effect.flatMap(Effect.yieldNow, () => {
    const names = cycleThrough(attempt);
    if (names === undefined) return Effect.void;
    const problem =
      `there is a cycle: ${names.join(" -> ")}, since a hook of ${quote(names[0])} waits for it. ` +
      `Resolve it when it is used, or move what they share into a bean of its own`;
    return Effect.fail(new WiringError(`resolve ${quote(names[1])}`, [problem]));
  });
}
