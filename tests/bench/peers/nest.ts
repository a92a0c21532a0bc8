// A standalone application context. Async factory providers are Nest's way to have a need ready before its user.

import "reflect-metadata";
import { NestFactory } from "@nestjs/core";
import type { Peer } from "./peer.ts";

export default {
  boot(parts) {
    const providers = parts.map((part) => ({
      provide: part.name,
      inject: [...part.needs],
      async useFactory(...needs: unknown[]) {
        const self = Object.assign(part.acquire(needs), { onModuleDestroy: () => part.release(self) });
        await part.init(self);
        return self;
      },
    }));
    const ready = NestFactory.createApplicationContext({ module: class Root {}, providers }, {
      logger: false,
      abortOnError: false,
    });
    // There is nothing to call until the boot has succeeded.
    return { ready, close: () => ready.then((app) => app.close(), () => {}) };
  },
} satisfies Peer;
