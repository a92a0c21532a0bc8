// A scoped bean as an Effect key. Its type looks like a singleton's, so misuse is explained in the run-time error.

import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Effectable from "effect/Effectable";
import type { AnyKey } from "../../errors/validate.ts";

const advice = (name: string): string =>
  `. This bean is scoped, so it is a service only inside a scope. ` +
  `Write app.scoped(effect, { provides: [${name}] }), or Effect.provide(effect, ${name})`;

const LOOKUP = Effectable.Prototype<AnyKey>({
  label: "Service",
  evaluate({ context }) {
    try {
      return Effect.succeed(Context.getUnsafe(context, this));
    } catch (error) {
      // The error stays Effect's own, so that `Context.isServiceNotFoundError` still recognises it.
      const notFound = error as Error;
      const message = notFound.message + advice(this.key);
      notFound.stack = notFound.stack?.replace(notFound.message, () => message);
      notFound.message = message;
      return Effect.die(notFound);
    }
  },
});

/** Changes `key`, so that `yield* key` outside a scope explains the mistake. */
export function explainIfMissing(key: AnyKey): void {
  Object.assign(key, LOOKUP, { toJSON: key.toJSON });
}
