// Who frees an acquired value: its bean's `release`, an inferred one, or someone else.

import { isObjectKeyword } from "effect/Predicate";
import { disposalOf } from "../1_definitions/disposal.ts";
import { Holdings } from "../1_definitions/holdings.ts";
import { currentScope } from "./ambient.ts";
import type { Instance } from "./instance.ts";
import { warn } from "./observe.ts";

const IN_COLLECTION =
  "its value is in a collection that one of its needs holds, so it is left to that bean. " +
  "Write release: false to say so, or a release of its own";
const FREED_BEFORE = "its value was released before, so it is probably not this bean's to free. " +
  "Write release: false, or a release of its own";

const freed = new WeakSet<object>();

/** To be taken before `acquire`, unless nothing will be inferred or the bean is known to make no resource. */
export function holdingsOf({ definition, needs, slot }: Instance): Holdings | undefined {
  if (definition.release !== undefined || needs.length === 0 || slot.makesResource === false) {
    return undefined;
  }
  return new Holdings(needs.map((need) => need.raw));
}

/** Closing the app or scope that the bean is in would wait for the bean. */
function isOwnHandle({ container }: Instance, value: object): boolean {
  for (let app: typeof container.app | undefined = container.app; app; app = app.parent) {
    if (value === app.handle) return true;
  }
  return value === container.handle ||
    (container !== container.app && value === currentScope(container.app)?.handle);
}

/** Notes who answers for `value`, and registers its inferred release if that is this bean. */
export function takeOwnership(
  instance: Instance,
  value: unknown,
  mayInfer: boolean,
  holdings?: Holdings,
): void {
  const { definition, container: { app }, name, slot } = instance;
  const life = instance.life!;
  const disposal = isObjectKeyword(value) ? disposalOf(value) : undefined;
  slot.makesResource ||= disposal !== undefined;
  if (disposal === undefined || !isObjectKeyword(value)) return;
  if (app.owned.has(value) || instance.needs.some((need) => need.value === value)) return;
  const held = holdings?.find(value);
  if (held === "collection" && mayInfer) warn(app, name, IN_COLLECTION);
  if (held || isOwnHandle(instance, value)) return;
  // The first bean to hold a value answers for it, whoever hands it on later.
  if (life.state !== "ended") app.owned.add(instance.claim = value);
  if (!mayInfer || definition.release !== undefined) return;

  const { dispose, doubt } = disposal;
  if (dispose === undefined) {
    instance.doubt = doubt;
    return;
  }
  if (doubt) warn(app, name, doubt);
  if (definition.lifetime !== "singleton" && freed.has(value)) warn(app, name, FREED_BEFORE);
  life.add(() => {
    if (instance.used?.has(value)) return;
    freed.add(value);
    return dispose();
  });
}

/** Warns of a resource that nothing frees. A bean that has registered a cleanup is taken to have seen to it. */
export function checkFreed({ doubt, life, definition, container, name }: Instance): void {
  if (doubt === undefined || !life!.isEmpty || (definition.stop && doubt.includes("stop()"))) return;
  warn(container.app, name, doubt);
}
