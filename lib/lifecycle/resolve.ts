// `get` and `resolve`: from a key to a bean's value.

import * as Cause from "effect/Cause";
import * as Exit from "effect/Exit";
import { isGroup } from "../bean/needs.ts";
import { asApp, currentCall, currentScope } from "../container/ambient.ts";
import { liveIn, tooLate } from "../container/container.ts";
import type { Lookup } from "../container/instance.ts";
import type {
  AppContainer,
  Container,
  Instance,
  ScopeContainer,
  Slot,
  StepCall,
} from "../container/model.ts";
import { install } from "../container/slot.ts";
import { quote } from "../errors/describe.ts";
import { ClosedError, WiringError } from "../errors/errors.ts";
import { toError } from "../errors/failures.ts";
import { type AnyKey, checkKey } from "../errors/validate.ts";
import { groupDefinition } from "../graph/groups.ts";
import type { Continuation } from "../kernel/async.ts";
import { type BuildResult, demand } from "./build.ts";
import { dependOn } from "./order.ts";

export function slotFor(container: Container, key: AnyKey, verb: string): Slot {
  const slot = container.state === "closed" ? undefined : container.app.lookup(key?.key);
  if (slot) return slot;
  const { key: name } = checkKey(`${verb} a bean`, key);
  if (container.state === "closed") throw tooLate(container, name);
  if (isGroup(key)) return emptyGroup(container.app.root, key);
  throw new WiringError(`${verb} ${quote(name)}`, [
    `the app has no such bean. Add it to the list, and to "only" if that is set`,
  ]);
}

/** A group that no bean joins or needs gets its slot when it is first asked for. */
function emptyGroup(app: AppContainer, key: AnyKey): Slot {
  const slot = install(app, groupDefinition(key, []));
  obtain(app, slot);
  return slot;
}

export function valueOf({ name, state, value }: Instance, verb: string): unknown {
  if (state !== "absent") return value;
  throw new WiringError(`${verb} ${quote(name)}`, [
    `it is absent, since its "when" gave false. Need Bean.optional(${name})`,
  ]);
}

export function unbuilt(app: AppContainer, { definition: { name, lifetime }, lock }: Slot): Error {
  if (app.admits === "nothing") return tooLate(app, name);
  if (lock) {
    const advice = `Await app.resolve(${name}), which waits for that`;
    return new ClosedError(`Cannot get ${quote(name)}: it is ${lock.reason}. ${advice}`, name);
  }
  const problems = {
    scoped: `it is scoped. Resolve it from app.withScope((scope) => ...) or app.scope()`,
    transient:
      `it is transient, so there is no one instance. Declare it in "needs", or await app.resolve(${name})`,
    singleton: `it has not been built yet. Declare it in "needs", or await app.resolve(${name}) first`,
  };
  return new WiringError(`get ${quote(name)}`, [problems[lifetime]]);
}

/** Records who uses the instance: the current scope, and the bean whose hook or task asked for it. */
function handOut(
  instance: Instance,
  scope: ScopeContainer | undefined,
  call: StepCall | undefined,
  how: Lookup["how"] = "fetched",
): void {
  scope?.noteUse(instance.slot);
  for (const each of instance.slot.extensions) each.handedOut?.(instance, call);
  if (call?.isPending) dependOn(call.caller as Instance, instance, how);
}

export function get(app: AppContainer, slot: Slot): unknown {
  const instance = liveIn(app, slot);
  if (!instance?.isPublished) throw unbuilt(app, slot);
  handOut(instance, currentScope(app), currentCall());
  return valueOf(instance, "get");
}

/** The instance of `slot`, which is built if necessary. A build that ends synchronously returns no promise. */
export function obtain(
  container: Container,
  slot: Slot,
  how?: Lookup["how"],
): BuildResult | Promise<BuildResult> {
  const scope = container.kind === "scope" ? container : currentScope(container);
  const call = currentCall();
  const live = liveIn(container, slot);
  if (live?.isPublished && !slot.lock?.blocks(container)) {
    handOut(live, scope, call, how);
    return Exit.succeed([live]);
  }
  let result: BuildResult | undefined;
  let wake: Continuation<BuildResult> | undefined;
  const ask = (): void =>
    demand(container, [slot], container, call?.interrupter && call, (exit) => {
      // The use is recorded at once, because a replacement could take its lock before the caller resumes.
      if (exit._tag === "Success") handOut(exit.value[0], scope, call, how);
      result = exit;
      wake?.(exit);
    });
  if (container.kind === "scope") ask();
  else asApp(container, ask);
  return result ?? new Promise((resolve) => wake = resolve);
}

export async function resolve(container: Container, key: AnyKey): Promise<unknown> {
  const pending = obtain(container, slotFor(container, key, "resolve"));
  const result = pending instanceof Promise ? await pending : pending;
  if (result._tag === "Failure") throw toError(Cause.squash(result.cause), `resolve ${quote(key.key)}`);
  return valueOf(result.value[0], "resolve");
}
