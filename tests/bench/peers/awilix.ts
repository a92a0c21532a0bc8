// Factories with disposers, disposed of serially, which is the mode that keeps the order. Awilix has no async
// init, so a factory returns a promise, and awaits those of its needs.

import { asFunction, createContainer, DisposalMode } from "awilix";
import type { Peer } from "./peer.ts";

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
} satisfies Peer;
