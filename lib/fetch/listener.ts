// The server behind `serveFetch`, whose port belongs to a host.

import { abortError, IS_DENO, IS_WORKERD, type ServerHost } from "../app/internal.ts";
import { has } from "../bean/disposal.ts";
import { Listener } from "../server/listener.ts";
import type { RequestScope } from "../types/server.ts";
import { type AnswerFields, FetchExchange, ownResponse } from "./exchange.ts";
import { hangUpSignal } from "./hang_up.ts";
import type { BodyKind } from "./hosts.ts";
import { keepReadable } from "./internals.ts";
import type { Relay } from "./relay.ts";

interface Routes extends AnswerFields {
  handler(request: Request, scope: RequestScope, extra: readonly unknown[]): unknown;
}

/** What Bun passes beside the request. */
interface BunServer {
  readonly pendingRequests?: number;
}

/** How long workerd may take to begin reading a body. It is well inside the 30 seconds that `waitUntil` allows. */
const WORKERD_PATIENCE = 5000;

const sleep = (millis: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, millis));

/** `extra` is what the host passed beside the request. Some hosts tell through it when a response has been sent. */
class HostedExchange extends FetchExchange {
  readonly #listener: HostedListener;
  readonly #extra: readonly unknown[];
  #onEnd: (() => void) | undefined;
  #stopWatching: (() => void) | undefined;

  constructor(listener: HostedListener, request: Request, extra: readonly unknown[]) {
    super(listener, request, listener.routes);
    this.#listener = listener;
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
    if (kind === "file") {
      this.#listener.fileSender = this.#extra.find((each) => (each as BunServer | null)?.pendingRequests) ??
        this.#listener.fileSender;
      // Bun must have opened the file before a bean's `release` can delete it.
      return sleep(0);
    }
    if (!IS_DENO) return undefined;
    keepReadable(this.request);
    const completed = (this.#extra[0] as { readonly completed?: unknown } | null | undefined)?.completed;
    return completed instanceof Promise ? completed : undefined;
  }

  protected abortBody(relay: Relay): void {
    relay.abort(abortError("the server is stopping"));
  }

  protected onErrorFailed(error: unknown): never {
    throw error;
  }

  /** A host whose client has left may drop the response, and neither read nor cancel its body. */
  protected override watchForDrop(relay: Relay): void {
    const abort = (): void => relay.abort(abortError("the client has left"));
    const signal = hangUpSignal(this.request);
    if (signal?.aborted) return abort();
    signal?.addEventListener("abort", abort);
    // workerd aborts the signal only under its flag `enable_request_signal`.
    const timer = IS_WORKERD ? setTimeout(() => relay.stream.locked || abort(), WORKERD_PATIENCE) : undefined;
    this.#stopWatching = () => {
      signal?.removeEventListener("abort", abort);
      clearTimeout(timer);
    };
  }

  protected override end(): void {
    this.#stopWatching?.();
    super.end(this.#onEnd);
  }
}

export class HostedListener extends Listener<undefined> {
  readonly addr = undefined;
  /** Bun's server, once it has been given a `Bun.file` to send. */
  fileSender: BunServer | undefined;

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
    const exchange = new HostedExchange(this, request, extra);
    if (isPartOfPage) exchange.askToEnd();
    return exchange.answer(() => this.routes.handler(request, exchange.scope, extra));
  }

  /** Bun does not say when it has sent a file, so the drain waits until Bun has no request left. */
  protected async shutDown(): Promise<void> {
    while (this.fileSender?.pendingRequests) await sleep(10);
  }

  protected abort(): undefined {
    this.fileSender = undefined;
  }
}
