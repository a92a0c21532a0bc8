// A hook that waits for a bean which is waiting for it.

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

/** The names on a circle of waits from `attempt` back to itself, beginning with the bean that asked. */
function cycleThrough(attempt: Attempt): string[] | undefined {
  let names: string[] | undefined;
  dependenciesFirst<Node>([attempt], waitsOf, (path, target) => {
    if (target === attempt) names ??= path.flatMap((node) => "slot" in node ? node.name : []);
  });
  return names && [names.at(-1)!, ...names];
}

/** Fails if `attempt` is waiting for the very hook that is waiting for it. */
export function refuseCycle(attempt: Attempt): Effect.Effect<void, WiringError> {
  if (cycleThrough(attempt) === undefined) return Effect.void;
  // A hook that returns without awaiting what it asked for is in no cycle, so it is given a turn to do that.
  return Effect.flatMap(Effect.yieldNow, () => {
    const names = cycleThrough(attempt);
    if (names === undefined) return Effect.void;
    const problem =
      `there is a cycle: ${names.join(" -> ")}, since a hook of ${quote(names[0])} waits for it. ` +
      `Resolve it when it is used, or move what they share into a bean of its own`;
    return Effect.fail(new WiringError(`resolve ${quote(names[1])}`, [problem]));
  });
}
