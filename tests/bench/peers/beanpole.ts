import * as Context from "effect/Context";
import { App, Bean } from "@beanpole/core";
import type { Part, Peer } from "./peer.ts";

function define(parts: readonly Part[]) {
  const keys = new Map(parts.map(({ name }) => [name, Context.Service<object>(name)]));
  const needsOf = (part: Part) => {
    const needs: Record<string, Context.Key<object, object>> = {};
    part.needs.forEach((name, index) => needs["abc"[index]] = keys.get(name)!);
    return needs;
  };
  return { keys, needsOf };
}

export default {
  boot(parts, releaseTimeout) {
    const { keys, needsOf } = define(parts);
    const beans = parts.map((part) =>
      Bean.make(keys.get(part.name)!, {
        needs: needsOf(part),
        acquire: part.acquire,
        init: part.init,
        release: part.release,
      })
    );
    const abort = new AbortController();
    const ready = App.start(beans, { signal: abort.signal, releaseTimeout });
    return { ready, close: () => (abort.abort(), ready.then((app) => app.close(), () => {})) };
  },
  async scopes(parts, scoped) {
    const { keys, needsOf } = define([...parts, ...scoped]);
    const bean = (part: Part, lifetime?: "scoped") =>
      Bean.make(keys.get(part.name)!, {
        lifetime,
        needs: needsOf(part),
        acquire: part.acquire,
        release: part.release,
      });
    const app = await App.start([
      ...parts.map((part) => bean(part)),
      ...scoped.map((part) => bean(part, "scoped")),
    ]);
    const wanted = scoped.map(({ name }) => keys.get(name)!);
    return {
      async once() {
        const scope = app.scope();
        for (const key of wanted) await scope.resolve(key);
        await scope.close();
      },
      close: app.close,
    };
  },
} satisfies Peer;
