import * as Effect from "effect/Effect";
import { LinkedSet, Observable, type ServerHost } from "../app/internal.ts";
import { Exchange, type Handler, serverError, type Traffic } from "./exchange.ts";

const PROBE = /^[^/]*\/\/[^/]*\/(livez|readyz)(?:\?|$)/;

const unavailable = (): Response =>
  new Response("Service Unavailable", { status: 503, headers: { connection: "close", "retry-after": "1" } });

/** One run of a server, from its start to its stop. */
export class Listener extends Observable implements Traffic {
  /** `leaving` fails readiness but serves on. `draining` takes no more requests. `shut` has left the port. */
  state: "serving" | "leaving" | "draining" | "shut" = "serving";
  readonly exchanges: LinkedSet<Exchange> = new LinkedSet();
  /** Settles once it has let go of everything that it can. */
  finished: Promise<void> | undefined;
  readonly #server: Deno.HttpServer<Deno.NetAddr>;
  readonly #abort = new AbortController();

  constructor(
    readonly host: ServerHost,
    options: { port: number; hostname: string; probes: boolean },
    handler: Handler,
  ) {
    super();
    const [major, minor] = Deno.version.deno.split(".").map(Number);
    if (major * 1000 + minor < 2008) {
      throw new Error(
        `Cannot serve on Deno ${Deno.version.deno}: a stop would drop connections. Use Deno 2.8 or later`,
      );
    }
    const { port, hostname, probes } = options;
    const onError = (cause: unknown): Response => serverError(host, cause);
    this.#server = Deno.serve(
      { port, hostname, signal: this.#abort.signal, onListen() {}, onError },
      (request, info) => {
        const probe = probes ? PROBE.exec(request.url)?.[1] : undefined;
        if (probe) {
          return probe === "livez" || (this.state === "serving" && host.app.isRunning())
            ? new Response("ok")
            : unavailable();
        }
        if (this.state === "draining" || this.state === "shut") return unavailable();
        return new Exchange(this, request, info).answer(handler);
      },
    );
  }

  get addr(): Deno.NetAddr {
    return this.#server.addr;
  }

  // Deno's `shutdown` breaks uploads and hangs on streams, so it is called only once nothing is in flight. Until
  // then the port stays open, which also lets the liveness probe through.
  drain(delay: number, deadline: AbortSignal): Effect.Effect<void> {
    if (deadline.aborted) return Effect.sync(() => this.#cut());
    deadline.addEventListener("abort", () => this.#cut());
    this.state = "leaving";
    return Effect.gen({ self: this }, function* () {
      if (delay > 0) yield* Effect.sleep(delay);
      this.state = "draining";
      for (const exchange of this.exchanges.list()) exchange.askToEnd();
      yield* this.until(() => this.exchanges.isEmpty);
      this.state = "shut";
      yield* Effect.promise(() => this.#server.shutdown());
    });
  }

  #cut(): void {
    // Aborting a server after its `shutdown` throws where nobody can catch it.
    if (this.state === "shut") return this.#server.unref();
    this.state = "shut";
    this.#abort.abort();
    for (const exchange of this.exchanges.list()) exchange.cut();
    this.finished = this.#server.finished;
  }
}
