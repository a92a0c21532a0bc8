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
import type { AppScope } from "../types/app.ts";

/** What an exchange knows of its server. */
export interface Traffic extends Observable {
  readonly host: ServerHost;
  /** `leaving` fails readiness but serves on. `draining` takes no more requests. `shut` has left the port. */
  readonly state: "serving" | "leaving" | "draining" | "shut";
  readonly exchanges: LinkedSet<Exchange>;
}

export class ExchangeHandle<E extends Exchange> extends ScopeHandle {
  constructor(work: UnitOfWork, protected readonly exchange: E) {
    super(work);
  }

  get draining(): AbortSignal {
    return this.exchange.draining.signal;
  }
}

export const isEventStream = (contentType: unknown): boolean =>
  /^text\/event-stream/i.test(String(contentType));

/** One request with its scope, from its arrival until the last of its response. */
export abstract class Exchange {
  previous: Exchange | undefined;
  next: Exchange | undefined;
  protected readonly work: UnitOfWork;
  #exit: Outcome = Exit.void;
  #succeeded = true;
  #draining: AbortController | undefined;

  constructor(protected readonly traffic: Traffic, input: string, request: object) {
    this.work = traffic.host.beginWork((work) => this.makeHandle(work));
    this.work.offer(input, request);
    traffic.exchanges.add(this);
  }

  get draining(): AbortController {
    return this.#draining ??= new AbortController();
  }

  askToEnd(): void {
    this.draining.abort(abortError("the server is stopping"));
  }

  cut(): void {
    this.askToEnd();
    this.#end("cut");
  }

  protected makeHandle(work: UnitOfWork): AppScope<unknown> {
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

  protected interrupt(): void {
    if (this.#exit._tag === "Success") this.#exit = Exit.interrupt();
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

  protected end(): void {
    this.#end(this.#exit);
  }

  #end(exit: Outcome | "cut"): void {
    this.work.end(exit, this.#succeeded, () => {
      if (this.traffic.exchanges.delete(this)) this.traffic.changed();
    });
  }
}
