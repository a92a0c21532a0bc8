// The server behind `serve`.

import type { ServerHost } from "../app/internal.ts";
import { ownResponse, serverError } from "../fetch/exchange.ts";
import { checkDeno } from "../fetch/internals.ts";
import { checkVersion, Listener } from "../server/listener.ts";
import { ALREADY_REPORTED, DenoExchange, type RequestScope, type Routes } from "./exchange.ts";

export class DenoListener extends Listener<Deno.Addr> {
  readonly #server: Deno.HttpServer;
  readonly #controller = new AbortController();

  constructor(host: ServerHost, probes: boolean, options: Deno.ServeTcpOptions, routes: Routes) {
    super(host, probes);
    checkVersion("Deno", Deno.version.deno, "2.8.0");
    checkDeno();
    const onError = (cause: unknown): Response => {
      if (cause !== ALREADY_REPORTED) host.report(cause);
      return serverError();
    };
    this.#server = Deno.serve(
      { onListen() {}, ...options, signal: this.#controller.signal, onError },
      (request, info) => {
        const own = this.ownAnswer(request);
        if (own) return ownResponse(own);
        const exchange = new DenoExchange(this, routes, request, info);
        return exchange.answer(() => routes.handler(request, exchange.scope as RequestScope));
      },
    );
  }

  get addr(): Deno.Addr {
    return this.#server.addr;
  }

  // Deno's shutdown breaks uploads and hangs on streams, so it is called only when nothing is in flight.
  protected shutDown(): Promise<void> {
    return this.#server.shutdown();
  }

  protected abort(wasShuttingDown: boolean): Promise<void> | undefined {
    // Aborting a server after its `shutdown` throws an error that nobody can catch.
    if (wasShuttingDown) return void this.#server.unref();
    this.afterLastAnswers(() => this.#controller.abort());
    return this.#server.finished;
  }
}
