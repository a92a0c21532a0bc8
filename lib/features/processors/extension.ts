import * as Exit from "effect/Exit";
import type { Extension, InitHook } from "../../container/model.ts";
import type { Processor } from "../../types/processor.ts";

/** Puts the matching processors around a bean's `init`, and registers each `beforeRelease`. */
export const processors: Extension = {
  appliesTo: ({ kind }, settings) => settings.processors.length > 0 && (kind === "made" || kind === "value"),

  init(instance, own) {
    const bean = { name: instance.name };
    let matching: readonly Processor[];
    try {
      matching = instance.container.app.env.settings.processors.filter((each) =>
        each.matches?.(instance.raw, bean) ?? true
      );
    } catch (cause) {
      return [{ run: () => Exit.die(cause) }];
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
