import * as Exit from "effect/Exit";
import type { Extension, InitHook, Instance } from "../../container/model.ts";
import type { ProcessorHooks } from "../../types/processor.ts";

const SHARED =
  "it is shared, so a processor's beforeInit runs after its init, and beforeRelease while another app " +
  "may still use it. Leave it out with the processor's matches, and do that work in its own hooks";

/** Whether a `Bean.fromLayer` only passes on the value of a nested bean, which has been processed already. */
const wasProcessedInLayer = ({ name, raw, needs }: Instance): boolean =>
  needs.flatMap((need) => need.definition.kind === "part" ? need.needs : [need])
    .some((need) => need.context && need.name === name && need.value === raw);

/** Puts the matching processors around a bean's `init`, and registers each `beforeRelease`. */
export const processors: Extension = {
  appliesTo: ({ kind, delegate }, settings) =>
    settings.processors.length > 0 && !delegate && (kind === "made" || kind === "value"),

  init(instance, own) {
    if (wasProcessedInLayer(instance)) return own;
    const bean = { name: instance.name };
    let matching: readonly ProcessorHooks[];
    try {
      matching = instance.container.app.env.settings.processors.filter((each) =>
        each.matches?.(instance.raw, bean) ?? true
      );
    } catch (cause) {
      return [{ run: () => Exit.die(cause) }];
    }
    if (instance.definition.shared && matching.some((each) => each.beforeInit || each.beforeRelease)) {
      instance.container.app.env.warn(instance.name, SHARED);
    }
    for (const processor of instance.definition.kind === "value" ? [] : matching.toReversed()) {
      if (processor.beforeRelease) {
        instance.onRelease!.add(() => processor.beforeRelease!(instance.raw, bean));
      }
    }
    const before = matching.filter((each) => each.beforeInit);
    const after = matching.filter((each) => each.afterInit);
    return [
      ...before.map((each): InitHook => ({ run: () => each.beforeInit!(instance.raw, bean) })),
      ...own,
      ...after.map((each): InitHook => ({ run: () => each.afterInit!(instance.value, bean), wraps: true })),
    ];
  },
};
