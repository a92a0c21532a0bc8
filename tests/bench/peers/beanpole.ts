import { App, Bean } from "@beanpole/core";
import type { Part, Peer } from "./peer.ts";

type Defined = ReturnType<typeof Bean.define<string, object>>;

function define(part: Part, beans: Map<string, Defined>, init?: Part["init"], lifetime?: "scoped") {
  const needs: Record<string, Defined> = {};
  part.needs.forEach((name, index) => {
    // Only the fault of a cycle names a bean that is yet to be defined.
    needs["abc"[index]] = beans.get(name) ?? Bean.key<object>()(name) as Defined;
  });
  const bean = Bean.define(part.name, {
    lifetime,
    needs,
    acquire: part.acquire,
    init,
    release: part.release,
  });
  beans.set(part.name, bean as Defined);
  return bean as Defined;
}

export default {
  boot(parts, releaseTimeout) {
    const beans = new Map<string, Defined>();
    // Only a fault closes during the boot.
    const abort = releaseTimeout ? new AbortController() : undefined;
    const ready = App.start(parts.map((part) => define(part, beans, part.init)), {
      signal: abort?.signal,
      releaseTimeout,
    });
    return { ready, close: () => (abort?.abort(), ready.then((app) => app.close(), () => {})) };
  },
  async scopes(parts, scoped) {
    const beans = new Map<string, Defined>();
    const singletons = parts.map((part) => define(part, beans));
    const wanted = scoped.map((part) => define(part, beans, undefined, "scoped"));
    const app = await App.start([singletons, wanted]);
    return {
      async once() {
        const scope = app.scope();
        for (const bean of wanted) await scope.resolve(bean);
        await scope.close();
      },
      close: app.close,
    };
  },
} satisfies Peer;
