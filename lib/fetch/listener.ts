// The server behind `serveFetch`, whose port belongs to a host.

import { abortError, IS_DENO, IS_WORKERD, type ServerHost } from "../app/internal.ts";
import { has } from "../bean/fields.ts";
import type { Traffic } from "../server/exchange.ts";
import { Listener } from "../server/listener.ts";
import type { RequestScope } from "../types/server.ts";
import { type AnswerFields, FetchExchange, ownResponse } from "./exchange.ts";
import { hangUpSignal, hasHungUp } from "./hang_up.ts";
import { type BodyKind, sleep } from "./hosts.ts";
import { keepReadable } from "./internals.ts";
import type { Relay } from "./relay.ts";

interface Routes extends AnswerFields {
  handler(request: Request, scope: RequestScope, extra: readonly unknown[]): unknown;
}

/** What Bun passes beside the request. */
interface BunServer {
  /** Gives null once Bun has finished with the request. */
  requestIP(request: Request): unknown;
}

/** `extra` is what the host passed beside the request. On some hosts it tells when a response has been sent. */
class HostedExchange extends FetchExchange {
  readonly #extra: readonly unknown[];
  #onEnd: (() => void) | undefined;
  #stopWatching: (() => void) | undefined;

  constructor(traffic: Traffic, routes: Routes, request: Request, extra: readonly unknown[]) {
    super(traffic, request, routes);
    this.#extra = extra;
    // workerd and similar hosts drop all unfinished work once the response has gone, unless they are asked to wait.
    const context = extra.find((each) => has(each, "waitUntil")) as
      | { waitUntil(work: Promise<void>): void }
      | undefined;
    context?.waitUntil(new Promise((resolve) => this.#onEnd = resolve));
  }

  /** Whether the running code is part of this request. */
  get isCurrent(): boolean {
    return this.work.isCurrent;
  }

  protected delivery(kind: BodyKind): Promise<unknown> | undefined {
    if (kind === "file") return this.#fileDelivery();
    if (!IS_DENO) return undefined;
    keepReadable(this.request);
    const completed = (this.#extra[0] as { readonly completed?: unknown } | null | undefined)?.completed;
    return completed instanceof Promise ? completed : undefined;
  }

  /** Polls until Bun has sent a file. The first wait also lets Bun open the file before a `release` can delete it. */
  async #fileDelivery(): Promise<void> {
    const server = this.#extra.find((each) => has(each, "requestIP")) as BunServer | undefined;
    let millis = 0;
    do await sleep(Math.min(millis++, 50)); while (
      this.traffic.state !== "shut" && server?.requestIP(this.request)
    );
  }

  /** The host gets the error. */
  protected override onErrorFailed(error: unknown): never {
    throw error;
  }

  /** A host whose client has left may drop the response, and neither read nor cancel its body. */
  protected override watchForDrop(relay: Relay): void {
    const abort = (): void => relay.abort(abortError("the client has left"));
    if (hasHungUp(this.request)) return abort();
    const signal = hangUpSignal(this.request);
    signal?.addEventListener("abort", abort);
    this.#stopWatching = () => signal?.removeEventListener("abort", abort);
  }

  protected override end(): void {
    this.#stopWatching?.();
    super.end(this.#onEnd);
  }
}

export class HostedListener extends Listener<undefined> {
  readonly addr = undefined;

  constructor(host: ServerHost, probes: boolean, readonly routes: Routes) {
    super(host, probes);
  }

  fetch(request: Request, extra: readonly unknown[]): Response | Promise<Response> {
    const answer = this.#answer(request, extra);
    if (!IS_WORKERD) return answer;
    // workerd ends a request that waits only for another request's work, such as the build of a lazy bean.
    const timer = setInterval(() => {}, 60_000);
    return Promise.resolve(answer).finally(() => clearInterval(timer));
  }

  #answer(request: Request, extra: readonly unknown[]): Response | Promise<Response> {
    // A page in flight may call this `fetch` for its own data, and the drain is waiting for that page.
    const isPartOfPage = this.state === "draining" &&
      this.exchanges.list().some((exchange) => (exchange as HostedExchange).isCurrent);
    const own = this.ownAnswer(request, isPartOfPage);
    if (own) return ownResponse(own);
    const exchange = new HostedExchange(this, this.routes, request, extra);
    if (isPartOfPage) exchange.askToEnd();
    return exchange.answer(() => this.routes.handler(request, exchange.scope, extra));
  }

  protected shutDown(): Promise<void> {
    return Promise.resolve();
  }

  protected abort(): undefined {}
}
