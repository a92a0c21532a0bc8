import * as Effect from "effect/Effect";
import { LinkedSet, Observable, type ServerHost } from "../app/internal.ts";
import type { Exchange, Traffic } from "./exchange.ts";

/** The status of an answer that the library gives without calling the handler. */
export type OwnAnswer = 200 | 503;

export const OWN_BODIES = { 200: "ok", 500: "Internal Server Error", 503: "Service Unavailable" };
export const UNAVAILABLE_HEADERS = { connection: "close", "retry-after": "1" };

/** How long the answer to a commit has to reach its client, once the drain's deadline has passed. */
const FLUSH_MILLIS = 250;

const PROBE = /^(?:[^/]*\/\/[^/]*)?\/(livez|readyz)(?:\?|$)/;

/** Refuses a runtime on which a drain would silently go wrong. */
export function checkVersion(runtime: string, version: string | undefined, least: string): void {
  const ordinal = (text: string): number =>
    text.split(".", 3).reduce((sum, part) => sum * 1000 + parseInt(part), 0);
  if (version === undefined || ordinal(version) >= ordinal(least)) return;
  throw new Error(
    `Cannot serve on ${runtime} ${version}: a stop would drop connections. Use ${runtime} ${least} or later`,
  );
}

/** One run of a server, from its start to its stop. This class has the probes and the drain for every runtime. */
export abstract class Listener<Address> extends Observable implements Traffic {
  readonly exchanges: LinkedSet<Exchange> = new LinkedSet();
  #state: Traffic["state"] = "serving";
  #finished: Promise<unknown> | undefined;
  #lastAnswers: Promise<unknown> | undefined;

  constructor(readonly host: ServerHost, readonly probes: boolean) {
    super();
  }

  abstract readonly addr: Address;
  /** Closes the port. It is called once nothing is in flight. */
  protected abstract shutDown(): Promise<unknown>;
  /** Closes the port and drops every connection, as far as the runtime allows. */
  protected abstract abort(wasShuttingDown: boolean): Promise<unknown> | undefined;

  get state(): Traffic["state"] {
    return this.#state;
  }

  /** Set when the drain is aborted. It settles once the server has closed all that it can close. */
  get finished(): Promise<unknown> | undefined {
    return this.#finished;
  }

  /** Set if commits were running at the drain's deadline. It settles once their answers have had time to leave. */
  get lastAnswers(): Promise<unknown> | undefined {
    return this.#lastAnswers;
  }

  /** Calls `drop` once each running commit has been answered, because such a commit may still store its work. */
  protected afterLastAnswers<A>(drop: () => A): A | Promise<A> {
    const commits = this.exchanges.list().flatMap((exchange) => exchange.whenCommitEnds() ?? []);
    if (commits.length === 0) return drop();
    const flush = (): Promise<void> => new Promise((resolve) => setTimeout(resolve, FLUSH_MILLIS));
    this.#lastAnswers = Promise.allSettled(commits).then(flush);
    return this.#lastAnswers.then(drop);
  }

  // The port stays open until nothing is in flight, which also lets the liveness probe through.
  drain(delay: number, deadline: AbortSignal): Effect.Effect<void> {
    if (deadline.aborted) return Effect.sync(() => this.abortDrain());
    deadline.addEventListener("abort", () => this.abortDrain());
    this.#state = "leaving";
    return Effect.gen({ self: this }, function* () {
      if (delay > 0) yield* Effect.sleep(delay);
      this.#state = "draining";
      for (const exchange of this.exchanges.list()) exchange.askToEnd();
      yield* this.until(() => this.exchanges.isEmpty);
      this.#state = "shut";
      yield* Effect.promise(() => this.shutDown());
    });
  }

  /**
   * The status for a probe, or for a request that comes during the drain. Any other request gives `undefined`.
   * `isNested` says that a request in flight has made this request, so a drain must still serve it.
   */
  protected ownAnswer(
    request: { readonly url?: string },
    isNested = false,
  ): OwnAnswer | Promise<OwnAnswer> | undefined {
    const probe = this.probes ? PROBE.exec(request.url ?? "")?.[1] : undefined;
    if (probe === "livez") return 200;
    if ((this.#state === "draining" && !isNested) || this.#state === "shut") return 503;
    if (probe === undefined) return undefined;
    if (this.#state !== "serving") return 503;
    return this.host.app.health().then(({ status }) =>
      status !== "down" && this.#state === "serving" ? 200 : 503
    );
  }

  /** Closes the port without waiting, and aborts the requests in flight. */
  abortDrain(): void {
    const wasShuttingDown = this.#state === "shut";
    this.#state = "shut";
    this.#finished = this.abort(wasShuttingDown);
    for (const exchange of this.exchanges.list()) exchange.abort();
  }
}
