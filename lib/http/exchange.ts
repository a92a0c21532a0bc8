import type { UnitOfWork } from "../app/internal.ts";
import { FetchExchange } from "../fetch/exchange.ts";
import { keepReadable, wantsUpgrade } from "../fetch/internals.ts";
import { ExchangeHandle, type Traffic } from "../server/exchange.ts";
import type { RequestScope as AnyRequestScope } from "../types/server.ts";

/** @internal */
export type DrainingScope = AnyRequestScope;

/** The scope of one request. */
export interface RequestScope extends DrainingScope {
  /** What `Deno.serve` knows of the connection, such as the client's address. */
  readonly info: Deno.ServeHandlerInfo;
}

export interface Routes {
  handler(request: Request, scope: RequestScope): unknown;
  readonly succeeded: ((response: Response) => boolean) | undefined;
}

class Handle extends ExchangeHandle<DenoExchange> implements RequestScope {
  get info(): Deno.ServeHandlerInfo {
    return this.exchange.info;
  }
}

export class DenoExchange extends FetchExchange {
  readonly #info: Deno.ServeHandlerInfo;
  #remoteAddr: Deno.Addr | undefined;

  constructor(traffic: Traffic, routes: Routes, request: Request, info: Deno.ServeHandlerInfo) {
    super(traffic, request, routes.succeeded);
    this.#info = info;
    if (wantsUpgrade(request)) this.#keepRequest();
  }

  get info(): Deno.ServeHandlerInfo {
    const info = this.#info;
    return {
      remoteAddr: this.#remoteAddr ??= info.remoteAddr,
      get completed() {
        return info.completed;
      },
    };
  }

  protected override makeHandle(work: UnitOfWork): RequestScope {
    return new Handle(work, this);
  }

  protected delivery(isTrivial: boolean): Promise<void> | undefined {
    // The server's own shutdown waits for a body that is already whole.
    if (isTrivial) return undefined;
    this.#keepRequest();
    return this.#info.completed;
  }

  #keepRequest(): void {
    this.#remoteAddr ??= this.#info.remoteAddr;
    keepReadable(this.request);
  }
}
