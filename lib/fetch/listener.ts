import { IS_DENO, IS_WORKERD, type ServerHost } from "../app/internal.ts";
import { has } from "../bean/disposal.ts";
import type { Traffic } from "../server/exchange.ts";
import { Listener } from "../server/listener.ts";
import type { RequestScope } from "../types/server.ts";
import { FetchExchange, ownResponse } from "./exchange.ts";
import { keepReadable, wantsUpgrade } from "./internals.ts";

interface Routes {
  handler(request: Request, scope: RequestScope, extra: readonly unknown[]): unknown;
  readonly succeeded: ((response: Response) => boolean) | undefined;
}

/** It learns what it can from what the host passes beside the request. */
class HostedExchange extends FetchExchange {
  readonly #extra: readonly unknown[];
  #onEnd: (() => void) | undefined;

  constructor(traffic: Traffic, routes: Routes, request: Request, extra: readonly unknown[]) {
    super(traffic, request, routes.succeeded);
    this.#extra = extra;
    if (IS_DENO && wantsUpgrade(request)) keepReadable(request);
    // workerd and its like drop whatever is still to be done when the response has gone, unless they are asked to wait.
    const context = extra.find((each) => has(each, "waitUntil")) as
      | { waitUntil(work: Promise<void>): void }
      | undefined;
    context?.waitUntil(new Promise((resolve) => this.#onEnd = resolve));
  }

  protected delivery(): Promise<unknown> | undefined {
    if (!IS_DENO) return undefined;
    keepReadable(this.request);
    const completed = (this.#extra[0] as { readonly completed?: unknown } | null | undefined)?.completed;
    return completed instanceof Promise ? completed : undefined;
  }

  protected override end(): void {
    super.end(this.#onEnd);
  }
}

/** The probes and the drain, for a port that is the host's. */
export class HostedListener extends Listener<undefined> {
  readonly addr = undefined;

  constructor(host: ServerHost, probes: boolean, readonly routes: Routes) {
    super(host, probes);
  }

  fetch(request: Request, extra: readonly unknown[]): Response | Promise<Response> {
    const answer = this.#answer(request, extra);
    if (!IS_WORKERD) return answer;
    // workerd takes a request for hung if all that it waits for is another's, as a lazy bean's build may be.
    const timer = setInterval(() => {}, 60_000);
    return Promise.resolve(answer).finally(() => clearInterval(timer));
  }

  #answer(request: Request, extra: readonly unknown[]): Response | Promise<Response> {
    const own = this.ownAnswer(request);
    if (own) return ownResponse(own);
    const exchange = new HostedExchange(this, this.routes, request, extra);
    return exchange.answer(() => this.routes.handler(request, exchange.scope, extra));
  }

  protected shutDown(): Promise<void> {
    return Promise.resolve();
  }

  protected abort(): undefined {}
}
