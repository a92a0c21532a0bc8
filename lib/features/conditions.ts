import type { Extension } from "../container/model.ts";
import type { Step } from "../errors/errors.ts";
import { failuresOf } from "../errors/failures.ts";
import { Call } from "../kernel/call.ts";

/** Calls a bean's `when`, and leaves the bean absent if the result is false. */
export const conditions: Extension = {
  appliesTo: ({ when }) => when !== undefined,

  build(instance, attempt, proceed, done) {
    const ask = (): unknown => instance.definition.when!(instance.deps);
    new Call<Step>(instance, "acquire", attempt, instance.onRelease).run(ask, (exit) => {
      if (exit._tag === "Failure") return done(failuresOf(instance, "acquire", exit.cause));
      if (exit.value) return proceed(done);
      instance.endBuild("absent");
      done(undefined);
    });
  },
};
