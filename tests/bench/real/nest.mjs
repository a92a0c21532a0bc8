// NestJS on Fastify with @nestjs-cls/transactional. Its providers are singletons, which is its quickest way. The
// decorators are applied by hand, so that nothing needs compiling.

import "reflect-metadata";
import process from "node:process";
import { ClsPluginTransactional, Transactional, TransactionHost } from "@nestjs-cls/transactional";
import { Controller, Dependencies, Get, Module } from "@nestjs/common";
import { NestFactory } from "@nestjs/core";
import { FastifyAdapter } from "@nestjs/platform-fastify";
import { ClsModule } from "nestjs-cls";
import { announce, inTransaction, makePool, makeRepo, makeService } from "./work.mjs";

/** The plug-in has no adapter for pg itself, and this one keeps the driver the same on both sides. */
const adapter = {
  connection: makePool(),
  optionsFactory: (pool) => ({
    wrapWithTransaction: (_options, work, setClient) =>
      inTransaction(pool, (client) => (setClient(client), work())),
    getFallbackInstance: () => pool,
  }),
};

class Routes {
  constructor(host) {
    this.service = makeService(makeRepo({ query: (...args) => host.tx.query(...args) }));
  }
  greet() {
    return this.service.greet();
  }
}
const descriptor = Object.getOwnPropertyDescriptor(Routes.prototype, "greet");
Object.defineProperty(
  Routes.prototype,
  "greet",
  Reflect.decorate([Get(), Transactional()], Routes.prototype, "greet", descriptor),
);
Reflect.decorate([Controller(), Dependencies(TransactionHost)], Routes);

class Root {}
const cls = ClsModule.forRoot({ global: true, plugins: [new ClsPluginTransactional({ adapter })] });
Module({ imports: [cls], controllers: [Routes] })(Root);

const app = await NestFactory.create(Root, new FastifyAdapter(), { logger: ["error"] });
await app.listen(0, "127.0.0.1");
announce(app.getHttpServer().address().port);
process.on("SIGTERM", () => process.exit());
