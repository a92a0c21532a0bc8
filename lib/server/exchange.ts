import * as Exit from "effect/Exit";
import {
  abortError,
  type LinkedSet,
  type Observable,
  ScopeHandle,
  type ServerHost,
  type UnitOfWork,
} from "../app/internal.ts";
import { has } from "../bean/fields.ts";
import { describeValue, userText } from "../errors/describe.ts";
import { refuse } from "../errors/validate.ts";
import type { RequestScope } from "../types/server.ts";

/** What an exchange knows of its server. */
export interface Traffic extends Observable {
  readonly host: ServerHost;
  /** A `leaving` server fails readiness but still serves. A `draining` one takes no more requests. A `shut` one closes its port. */
  readonly state: "serving" | "leaving" | "draining" | "shut";
  readonly exchanges: LinkedSet<Exchange>;
}

export class ExchangeHandle<E extends Exchange> extends ScopeHandle implements RequestScope {
  constructor(work: UnitOfWork, protected readonly exchange: E) {
    super(work);
  }

  get draining(): AbortSignal {
    return this.exchange.watchDrain();
  }
}

export const isEventStream = (contentType: unknown): boolean =>
  /^text\/event-stream/i.test(String(contentType));

/** Without these headers, a browser would not let a page see the 500 that takes the place of its answer. */
export const isCorsHeader = ([name]: readonly [string, unknown]): boolean => /^access-control-/i.test(name);

function checkResponse(answer: unknown): Response {
  if (has(answer, "arrayBuffer") && "status" in (answer as object)) return answer as Response;
  return refuse("answer the request", `"onError" must give a Response, but gave ${describeValue(answer)}`);
}

const EXCHANGE = Symbol("beanpole exchange");

export const exchangeOf = (request: unknown): Exchange | undefined =>
  (request as { [EXCHANGE]?: Exchange } | null | undefined)?.[EXCHANGE];

/** `advice` is added to the error, and says which requests have a scope. */
export function scopeOfRequest(request: unknown, advice: string): RequestScope {
  return exchangeOf(request)?.scope ??
    refuse("find the scope of a request", `it did not come through a Beanpole server. ${advice}`);
}

/** What a `Request` and an `IncomingMessage` have in common. Express keeps the unrouted path in `originalUrl`. */
interface RequestLine {
  readonly method?: string;
  readonly url?: string;
  readonly originalUrl?: string;
}

/** A success that must wait for the commit, and the three ways in which that wait can end. */
interface HeldAnswer<A> {
  /** Whether the client can still get the answer. */
  readonly isDeliverable: boolean;
  send(): A;
  /** Sends an error in the place of the answer, because the commit has failed with `cause`. */
  replace(cause: unknown): A;
  drop(): A;
}

/**
 * One request with its scope, from its arrival until its response has been sent. Every server calls `judge` before it
 * sends an answer, holds a success for `commitHeld`, and calls `replace` when the request fails.
 */
export abstract class Exchange {
  /** The links of the server's list of exchanges. */
  previous: Exchange | undefined;
  next: Exchange | undefined;
  protected readonly work: UnitOfWork;
  readonly #request: RequestLine;
  /** False once the answer is known not to be a success. */
  #maySucceed = true;
  #isCommitting = false;
  #onCommitEnd: ((answer: unknown) => void) | undefined;
  #watchesDrain = false;
  #draining: AbortController | undefined;

  constructor(protected readonly traffic: Traffic, input: string, request: RequestLine) {
    this.#request = request;
    this.work = traffic.host.beginWork((work) => this.makeHandle(work));
    this.work.setOrigin(this);
    this.work.offer(input, request);
    (request as { [EXCHANGE]?: Exchange })[EXCHANGE] = this;
    traffic.exchanges.add(this);
  }

  /** The request's method and path, without the query, for the report and the log. */
  get label(): string {
    try {
      const { method, url = "", originalUrl = url } = this.#request;
      return userText(`${method} ${originalUrl.replace(/^\w+:\/\/[^/?#]*|[?#].*$/gs, "")}`);
    } catch {
      // Deno cannot read a request once its response has been sent.
      return "a request";
    }
  }

  get server(): string {
    return this.traffic.host.name;
  }

  get scope(): RequestScope {
    return this.work.handle as RequestScope;
  }

  /** Whether the answer, or its last part, may leave only after a commit. */
  get awaitsCommit(): boolean {
    return this.#maySucceed && !this.work.outcome.allowsSuccess;
  }

  /** Whether the commit of a held answer is running. */
  protected get isCommitting(): boolean {
    return this.#isCommitting;
  }

  /** If the commit of a held answer is running, a promise that settles when the answer has been sent or replaced. */
  whenCommitEnds(): Promise<unknown> | undefined {
    return this.#isCommitting ? new Promise((resolve) => this.#onCommitEnd = resolve) : undefined;
  }

  /** Whether the handler has read `scope.draining`, and so can be expected to respond to a drain. */
  protected get watchesDrain(): boolean {
    return this.#watchesDrain;
  }

  watchDrain(): AbortSignal {
    this.#watchesDrain = true;
    return this.draining.signal;
  }

  protected get draining(): AbortController {
    return this.#draining ??= new AbortController();
  }

  /** Called when the drain begins. */
  askToEnd(): void {
    this.draining.abort(abortError("the server is stopping"));
  }

  /** Called at the drain's deadline. Ends the scope, even if the handler is still running. */
  abort(): void {
    this.askToEnd();
    this.work.abort(this.work.reporting(() => this.#leave()));
  }

  protected makeHandle(work: UnitOfWork): RequestScope {
    return new ExchangeHandle(work, this);
  }

  protected onDrain(action: () => void): void {
    const { signal } = this.draining;
    if (signal.aborted) action();
    else signal.addEventListener("abort", action);
  }

  /** Makes the scope end as a failure, and reports the cause. */
  protected fail(cause: unknown): void {
    this.work.rollBack(Exit.die(cause));
    this.report(cause);
  }

  protected report(cause: unknown): void {
    this.traffic.host.report(cause, this.label);
  }

  /** Makes the scope end as an interruption, unless it has failed already. */
  protected interrupt(): void {
    this.work.rollBack(Exit.interrupt());
  }

  /** Records whether the answer is a success. Returns true if the answer must be held for a commit. */
  protected judge(status: number, succeeded: unknown = status < 400): boolean {
    this.#maySucceed = Boolean(succeeded);
    if (this.awaitsCommit) return true;
    // A framework catches what its routes throw and answers 500, so that status counts as a failure too.
    if (status >= 500) this.work.rollBack(Exit.fail(new Error(`the response had status ${status}`)));
    else if (!succeeded) this.work.rollBack();
    return false;
  }

  /** Commits, and then sends or replaces the held answer. Nothing commits for an answer that cannot be delivered. */
  protected commitHeld<A>(held: HeldAnswer<A>, done?: (answer: A) => void): void {
    if (!held.isDeliverable) {
      this.interrupt();
      const dropped = held.drop();
      return done?.(dropped);
    }
    this.#isCommitting = true;
    this.work.commit((committed) => {
      this.#isCommitting = false;
      const answer = committed ? held.send() : held.replace(this.work.outcome.failure?.cause);
      done?.(answer);
      // `send` begins another commit if the body has built more beans meanwhile.
      if (!this.#isCommitting) this.#onCommitEnd?.(answer);
    });
  }

  /** Calls `send` with the `Response` of the field `onError`. Called with no response, `send` sends the bare 500. */
  protected async replace<A>(
    onError: ((cause: unknown, request: never) => unknown) | undefined,
    cause: unknown,
    send: (response?: Response) => A | Promise<A>,
  ): Promise<A> {
    try {
      const answer = await this.work.enter(() => onError?.(cause, this.#request as never));
      if (answer !== undefined && answer !== null) return await send(checkResponse(answer));
    } catch (error) {
      const bare = send();
      this.onErrorFailed(error, cause);
      return bare;
    }
    return send();
  }

  /** Called when `onError` has thrown `error` for `cause`. */
  protected onErrorFailed(error: unknown, cause: unknown): void {
    if (error !== cause) this.report(error);
  }

  /** Ends the scope. Beans that were built after the answer began now commit, unless the request has failed. */
  protected end(done?: () => void): void {
    const { work } = this;
    const ended = work.reporting(() => this.#leave(done));
    if (work.isEmpty) work.end(Exit.void, ended);
    else work.enter(() => work.end(Exit.void, ended));
  }

  #leave(done?: () => void): void {
    if (this.traffic.exchanges.delete(this)) this.traffic.changed();
    done?.();
  }
}
