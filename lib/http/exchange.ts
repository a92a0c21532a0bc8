// One request to `serve`.

import type { UnitOfWork } from "../app/internal.ts";
import { type AnswerFields, FetchExchange } from "../fetch/exchange.ts";
import type { BodyKind } from "../fetch/hosts.ts";
import { keepReadable } from "../fetch/internals.ts";
import { ExchangeHandle, type Traffic } from "../server/exchange.ts";
import type { RequestScope as AnyRequestScope } from "../types/server.ts";

/** @internal */
export type DrainingScope = AnyRequestScope;

/** The scope of one request. */
export interface RequestScope extends DrainingScope {
  /** What `Deno.serve` knows of the connection, such as the client's address. */
  readonly info: Deno.ServeHandlerInfo;
}

export interface Routes extends AnswerFields {
  handler(request: Request, scope: RequestScope): unknown;
}

/** Deno passes a body's error to the listener. This error takes the place of one that has been reported. */
export const ALREADY_REPORTED: Error = new Error("the response's body has failed");

class Handle extends ExchangeHandle<DenoExchange> implements RequestScope {
  get info(): Deno.ServeHandlerInfo {
    return this.exchange.info;
  }
}

export class DenoExchange extends FetchExchange {
  readonly #info: Deno.ServeHandlerInfo;
  #remoteAddr: Deno.Addr | undefined;

  constructor(traffic: Traffic, routes: Routes, request: Request, info: Deno.ServeHandlerInfo) {
    super(traffic, request, routes);
    this.#info = info;
    if (this.isUpgrade) this.#keepRequest();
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

  protected delivery(kind: BodyKind): Promise<void> | undefined {
    // No bean has to outlive this body, and Deno's own shutdown waits for a buffered one.
    if (kind === "buffered" && this.work.isEmpty) return undefined;
    this.#keepRequest();
    return this.#info.completed;
  }

  protected override bodyError(): unknown {
    return ALREADY_REPORTED;
  }

  #keepRequest(): void {
    this.#remoteAddr ??= this.#info.remoteAddr;
    keepReadable(this.request);
  }
}
