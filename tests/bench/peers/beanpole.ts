import { App, Bean } from "@beanpole/core";
import type { Part, Peer } from "./peer.ts";

type Defined = ReturnType<typeof Bean.define<string, object>>;

function define(part: Part, beans: Map<string, Defined>) {
  const needs: Record<string, Defined> = {};
  part.needs.forEach((name, index) => {
    // Only the fault of a cycle names a bean that is yet to be defined.
    needs["abc"[index]] = beans.get(name) ?? Bean.key<object>()(name) as Defined;
  });
  const bean = Bean.define(part.name, {
    needs,
    acquire: part.acquire,
    init: part.init,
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
    const ready = App.start(parts.map((part) => define(part, beans)), {
      signal: abort?.signal,
      releaseTimeout,
    });
    return { ready, close: () => (abort?.abort(), ready.then((app) => app.close(), () => {})) };
  },
} satisfies Peer;
