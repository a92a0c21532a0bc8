import { App, type AppOptions, type BeanList, type StepEvent } from "@beanpole/core";
import { type Loose, type LooseApp, summary, Trace } from "./beans.ts";
import { ManualClock } from "./clock.ts";

/** What a test of timed behaviour needs: a trace, a manual clock, and the errors that `onEvent` is told of. */
export function timed() {
  const [t, clock] = [new Trace(), new ManualClock()];
  const errors: (StepEvent & { cause: unknown })[] = [];
  const start = (beans: BeanList, options: AppOptions = {}): Promise<LooseApp> =>
    App.start(beans as Loose[], {
      context: clock.context,
      onEvent: (event) => event.type === "error" && errors.push(event),
      ...options,
    });
  return { t, clock, errors, start, told: () => summary(errors) };
}

/** A hook that throws its number the first `count` times. */
export function failing(count: number) {
  let calls = 0;
  return () => {
    if (++calls <= count) throw new Error(`failure ${calls}`);
  };
}
