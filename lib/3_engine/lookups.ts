// Beans that a hook fetches for itself. They outlive the hook's bean, and waiting for them cannot deadlock.

import { dependenciesFirst } from "../2_graph/order.ts";
import { currentCall } from "./ambient.ts";
import type { Attempt } from "./attempt.ts";
import type { Container } from "./container.ts";
import { Instance, needsOf } from "./instance.ts";

/** The bean whose hook or task is running. */
export function currentInstance(): Instance | undefined {
  const actor = currentCall()?.actor;
  return actor instanceof Instance ? actor : undefined;
}

function outlives(outer: Container, inner: Container): boolean {
  let app: Container["app"] | undefined = inner.app;
  while (app && app !== outer) app = app.parent;
  return app !== undefined || outer === inner;
}

/** Orders `user` after `need` from now on, unless `need` already comes after it. */
export function dependOn(user: Instance, need: Instance): void {
  if (user.needs.includes(need) || !outlives(need.container, user.container)) return;
  // What is ready needs only what is ready, so it cannot lead back to a bean that is still being built.
  if (user.exposed && dependenciesFirst([need], needsOf).includes(user)) return;
  user.needs.push(need);
  (user.lookups ??= new Set()).add(need);
  if (user.guestContext && user.owner !== user) dependOn(user.owner, need);
}

type Waiter = Instance | Attempt;

function waitsOf(waiter: Waiter): Waiter[] {
  const isUnready = (actor: unknown): actor is Instance => actor instanceof Instance && !actor.exposed;
  const beans = waiter instanceof Instance ? waiter.needs : [...waiter.actors, ...waiter.blockedOn];
  return [...beans.filter(isUnready), ...waiter.requests ?? []].filter((each) =>
    each instanceof Instance || each.isAwaited
  );
}

/** The names on a circle of waits from `attempt` back to itself, beginning with the bean that asked. */
export function cycleThrough(attempt: Attempt): string[] | undefined {
  let names: string[] | undefined;
  dependenciesFirst<Waiter>([attempt], waitsOf, (path, target) => {
    if (target === attempt) names ??= path.flatMap((each) => each instanceof Instance ? each.name : []);
  });
  return names && [names.at(-1)!, ...names];
}
