import type { IncomingMessage, Server as HttpServer, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import process from "node:process";
import type { ServerHost } from "../app/internal.ts";
import {
  checkVersion,
  Listener,
  OWN_BODIES,
  type OwnAnswer,
  UNAVAILABLE_HEADERS,
} from "../server/listener.ts";
import { NodeExchange, UpgradeExchange } from "./exchange.ts";

const REQUEST_EVENTS = new Set(["request", "checkContinue", "checkExpectation"]);
const UPGRADE_EVENTS = new Set(["upgrade", "connect"]);

function answerOn(response: ServerResponse, status: OwnAnswer): void {
  const body = OWN_BODIES[status];
  response.writeHead(status, { "content-length": body.length, ...status === 503 && UNAVAILABLE_HEADERS }).end(
    body,
  );
}

/** It stands between a server and its listeners, so it works with any framework that is one of those. */
export class NodeListener extends Listener<unknown> {
  readonly #server: HttpServer;
  readonly #succeeded: ((response: ServerResponse) => boolean) | undefined;
  readonly #sockets = new Set<Socket>();
  #closed: Promise<unknown> | undefined;

  constructor(
    host: ServerHost,
    probes: boolean,
    server: HttpServer,
    succeeded?: (response: ServerResponse) => boolean,
  ) {
    super(host, probes);
    checkVersion("Bun", process.versions.bun, "1.4.4");
    this.#server = server;
    this.#succeeded = succeeded;
  }

  get addr(): unknown {
    return this.#server.address() ?? undefined;
  }

  listen({ port, host }: { readonly port: number; readonly host?: string }): Promise<void> {
    const server = this.#server;
    const emit = server.emit as (event: string, ...args: unknown[]) => boolean;
    return new Promise((resolve, reject) => {
      server.emit = (event: string, ...args: unknown[]): boolean => {
        if (REQUEST_EVENTS.has(event)) {
          this.#onRequest(event, args[0] as IncomingMessage, args[1] as ServerResponse);
        } else if (UPGRADE_EVENTS.has(event)) this.#onUpgrade(event, args);
        else if (event === "error" && !server.listening) {
          // It fails the start. A listener such as that of `ws` would throw it again, where nobody can catch it.
          Reflect.deleteProperty(server, "emit");
          reject(args[0]);
        } else {
          if (event === "connection") this.#track(args[0] as Socket);
          if (event === "listening") resolve();
          return emit.call(server, event, ...args);
        }
        return true;
      };
      server.listen({ port, host });
    });
  }

  /** Nothing is in flight, so every connection is idle, silent, or sending what has been answered already. */
  protected shutDown(): Promise<unknown> {
    const server = this.#server;
    const closed = this.#closed ??= new Promise((resolve) => server.close(resolve));
    server.closeAllConnections?.();
    for (const socket of this.#sockets) socket.destroy();
    // The server may be given again at the next start.
    Reflect.deleteProperty(server, "emit");
    return closed;
  }

  protected abort(): Promise<unknown> {
    return this.shutDown();
  }

  #track(socket: Socket): void {
    this.#sockets.add(socket);
    socket.once("close", () => this.#sockets.delete(socket));
  }

  /** Calls the listeners as `emit` would, but gives their promises, so that a rejection can be answered. */
  #dispatch(event: string, args: readonly unknown[]): unknown {
    const results = this.#server.rawListeners(event).map((listener) =>
      Reflect.apply(listener, this.#server, args)
    );
    const promises = results.filter((result) => result instanceof Promise);
    return promises.length > 1 ? Promise.all(promises) : promises[0];
  }

  #onRequest(event: string, request: IncomingMessage, response: ServerResponse): void {
    const own = this.ownAnswer(request);
    if (own === undefined) {
      new NodeExchange(this, request, response, this.#succeeded).answer(() =>
        this.#dispatch(event, [request, response])
      );
    } else if (typeof own === "number") answerOn(response, own);
    else own.then((status) => answerOn(response, status));
  }

  #onUpgrade(event: string, args: readonly unknown[]): void {
    const [request, socket] = args as [IncomingMessage, Socket];
    if (this.state === "draining" || this.state === "shut") {
      socket.on("error", () => {}).end("HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\r\n");
    } else new UpgradeExchange(this, request, socket).answer(() => this.#dispatch(event, args));
  }
}
