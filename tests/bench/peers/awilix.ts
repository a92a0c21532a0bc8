// Factories with disposers, disposed of serially, which is the mode that keeps the order. Awilix has no async
// init, so a factory returns a promise, and awaits those of its needs.

import { asFunction, createContainer, DisposalMode } from "awilix";
import type { Part, Peer } from "./peer.ts";

type Cradle = Record<string, unknown>;
const SERIAL = { mode: DisposalMode.SERIAL };

export default {
  boot(parts) {
    const container = createContainer();
    for (const part of parts) {
      const factory = async (cradle: Cradle) => {
        const self = part.acquire(await Promise.all(part.needs.map((name) => cradle[name])));
        await part.init(self);
        return self;
      };
      container.register(
        part.name,
        asFunction(factory).singleton().disposer(async (self) => part.release(await self)),
      );
    }
    return {
      ready: Promise.all(parts.map(({ name }) => container.resolve(name))),
      close: () => container.dispose(SERIAL),
    };
  },
  scopes(parts, scoped) {
    const container = createContainer();
    const resolver = (part: Part) =>
      asFunction((cradle: Cradle) => part.acquire(part.needs.map((name) => cradle[name]))).disposer(
        part.release,
      );
    for (const part of parts) container.register(part.name, resolver(part).singleton()).resolve(part.name);
    for (const part of scoped) container.register(part.name, resolver(part).scoped());
    return Promise.resolve({
      async once() {
        const scope = container.createScope();
        for (const { name } of scoped) scope.resolve(name);
        await scope.dispose(SERIAL);
      },
      close: () => container.dispose(SERIAL),
    });
  },
} satisfies Peer;
