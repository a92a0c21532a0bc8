import * as Exit from "effect/Exit";
import {
  abortError,
  type LinkedSet,
  type Observable,
  type Outcome,
  ScopeHandle,
  type ServerHost,
  type UnitOfWork,
} from "../app/internal.ts";
import { refuse } from "../errors/validate.ts";
import type { RequestScope } from "../types/server.ts";

/** What an exchange knows of its server. */
export interface Traffic extends Observable {
  readonly host: ServerHost;
  /** `leaving` fails readiness but serves on. `draining` takes no more requests. `shut` has left the port. */
  readonly state: "serving" | "leaving" | "draining" | "shut";
  readonly exchanges: LinkedSet<Exchange>;
}

export class ExchangeHandle<E extends Exchange> extends ScopeHandle implements RequestScope {
  constructor(work: UnitOfWork, protected readonly exchange: E) {
    super(work);
  }

  get draining(): AbortSignal {
    return this.exchange.heed();
  }
}

export const isEventStream = (contentType: unknown): boolean =>
  /^text\/event-stream/i.test(String(contentType));

/** Without these, a browser would not let a page see the 500 that takes the place of its answer. */
export const isCorsHeader = ([name]: readonly [string, unknown]): boolean => /^access-control-/i.test(name);

const EXCHANGE = Symbol("beanpole exchange");

export const exchangeOf = (request: unknown): Exchange | undefined =>
  (request as { [EXCHANGE]?: Exchange } | null | undefined)?.[EXCHANGE];

/** `advice` says which requests have a scope. */
export function scopeOfRequest(request: unknown, advice: string): RequestScope {
  return exchangeOf(request)?.scope ??
    refuse("find the scope of a request", `it did not come through a Beanpole server. ${advice}`);
}

/** One request with its scope, from its arrival until the last of its response. */
export abstract class Exchange {
  previous: Exchange | undefined;
  next: Exchange | undefined;
  protected readonly work: UnitOfWork;
  #exit: Outcome = Exit.void;
  #succeeded = true;
  #isHeeded = false;
  #draining: AbortController | undefined;

  constructor(protected readonly traffic: Traffic, input: string, request: object) {
    this.work = traffic.host.beginWork((work) => this.makeHandle(work));
    this.work.offer(input, request);
    (request as { [EXCHANGE]?: Exchange })[EXCHANGE] = this;
    traffic.exchanges.add(this);
  }

  get scope(): RequestScope {
    return this.work.handle as RequestScope;
  }

  /** Whether the handler has taken `scope.draining`. */
  protected get isHeeded(): boolean {
    return this.#isHeeded;
  }

  heed(): AbortSignal {
    this.#isHeeded = true;
    return this.draining.signal;
  }

  protected get draining(): AbortController {
    return this.#draining ??= new AbortController();
  }

  askToEnd(): void {
    this.draining.abort(abortError("the server is stopping"));
  }

  cut(): void {
    this.askToEnd();
    this.#end("cut");
  }

  protected makeHandle(work: UnitOfWork): RequestScope {
    return new ExchangeHandle(work, this);
  }

  protected onDrain(action: () => void): void {
    const { signal } = this.draining;
    if (signal.aborted) action();
    else signal.addEventListener("abort", action);
  }

  /** Has the scope end as a failure, and tells the app why. */
  protected fail(cause: unknown): void {
    this.#exit = Exit.die(cause);
    this.traffic.host.report(cause);
  }

  /** A failed commit is how the scope ends, whatever then becomes of the connection. */
  protected interrupt(): void {
    if (this.#exit._tag === "Success" && !this.work.hasFailedToCommit) this.#exit = Exit.interrupt();
  }

  /** Takes note of the answer before any of it is sent, and says whether it must wait for a commit. */
  protected judge(status: number, succeeded: boolean = status < 400): boolean {
    if (this.#exit._tag === "Failure") return false;
    this.#succeeded = succeeded;
    const commits = succeeded && this.work.isTransactional;
    // A framework catches what its routes throw and answers 500, and that must not look like a success either.
    if (status >= 500 && !commits) this.#exit = Exit.fail(new Error(`the response had status ${status}`));
    return commits;
  }

  protected end(done?: () => void): void {
    this.#end(this.#exit, done);
  }

  #end(exit: Outcome | "cut", done?: () => void): void {
    this.work.end(exit, this.#succeeded, () => {
      if (this.traffic.exchanges.delete(this)) this.traffic.changed();
      done?.();
    });
  }
}
