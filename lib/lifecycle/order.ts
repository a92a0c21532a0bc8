// Orders instances by their declared needs, and by the beans that they have looked up at run time.

import { encloses } from "../container/container.ts";
import { dependenciesOf, type Lookup, needsOf } from "../container/instance.ts";
import type { Instance } from "../container/model.ts";
import { dependenciesFirst, isChain } from "../graph/order.ts";
import { type Continuation, inTurn } from "../kernel/async.ts";
import { type Direction, walk } from "../kernel/walk.ts";

/** Records that `need` must outlive `user`. `breakCycles` drops the record if it would cause a cycle. */
export function dependOn(user: Instance, need: Instance, how: Lookup["how"]): void {
  if (!encloses(need.container, user.container)) return;
  user.lookUp(need, how);
  if (user.context && user.owner !== user) dependOn(user.owner, need, how);
}

/** Lets the extensions add dependencies to instances that are about to be stopped or released. */
export function settleOrder(instances: readonly Instance[]): void {
  for (const instance of instances) for (const each of instance.slot.extensions) each.order?.(instance);
}

/** Drops the latest lookup on each cycle. This is done here because a search at every lookup would be too slow. */
export function breakCycles(instances: readonly Instance[]): void {
  if (!instances.some(({ lookups }) => lookups)) return;
  const members = new Set(instances);
  const edges = (user: Instance): Instance[] => dependenciesOf(user).filter((need) => members.has(need));
  for (let found = true; found;) {
    found = false;
    dependenciesFirst(instances, edges, (path, target) => {
      const users = path.slice(path.lastIndexOf(target));
      const links = users.map((user, index) => [user, users[index + 1] ?? target]);
      if (!links.every(([user, need]) => user.lookups?.has(need) || user.needs.includes(need))) return;
      const turnOf = ([user, need]: Instance[]): number => user.lookups?.get(need)?.turn ?? -1;
      const [user, need] = links.reduce((latest, link) => turnOf(link) > turnOf(latest) ? link : latest);
      if (user.lookups?.delete(need)) found = true;
    });
  }
}

/** Calls `visit` on the instances of one container, in dependency order or its reverse. */
export function walkInstances(
  nodes: readonly Instance[],
  direction: Direction,
  visit: (instance: Instance, done: Continuation) => void,
  done: Continuation,
  active?: ReadonlySet<Instance>,
): void {
  if (active === undefined && isChain(nodes, needsOf)) {
    let index = 0;
    return inTurn(() => nodes[direction === "down" ? index++ : nodes.length - ++index], visit, done);
  }
  breakCycles(nodes);
  walk(
    { nodes, direction, needsOf: dependenciesOf, active },
    nodes[0].container.app.env.settings.concurrency,
    visit,
    done,
  );
}
