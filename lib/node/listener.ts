import type { IncomingMessage, Server as HttpServer, ServerResponse } from "node:http";
import type { Http2Session } from "node:http2";
import type { Socket } from "node:net";
import process from "node:process";
import { setImmediate as nextTurn } from "node:timers/promises";
import type { ServerHost } from "../app/internal.ts";
import {
  checkVersion,
  Listener,
  OWN_BODIES,
  type OwnAnswer,
  UNAVAILABLE_HEADERS,
} from "../server/listener.ts";
import { NodeExchange } from "./exchange.ts";
import { hearRejections } from "./rejections.ts";
import { UpgradeExchange } from "./upgrade.ts";

const REQUEST_EVENTS = new Set(["request", "checkContinue", "checkExpectation"]);
const UPGRADE_EVENTS = new Set(["upgrade", "connect"]);

function answerOn(response: ServerResponse, status: OwnAnswer): void {
  const body = OWN_BODIES[status];
  const { connection, ...headers } = status === 503 ? UNAVAILABLE_HEADERS : { connection: undefined };
  if (connection && response.req.httpVersionMajor === 1) response.setHeader("connection", connection);
  response.writeHead(status, { "content-length": body.length, ...headers }).end(body);
}

function track<T extends Socket | Http2Session>(open: Set<T>, connection: T): void {
  open.add(connection);
  (connection as Socket).once("close", () => open.delete(connection));
}

/** It stands between a server and its listeners, so it works with any framework that is one of those. */
export class NodeListener extends Listener<unknown> {
  readonly #server: HttpServer;
  readonly #succeeded: ((response: ServerResponse) => boolean) | undefined;
  readonly #sockets = new Set<Socket>();
  readonly #sessions = new Set<Http2Session>();
  readonly #queues = new WeakMap<Socket, NodeExchange[]>();
  #restore: (() => unknown) | undefined;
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
    const own = Object.getOwnPropertyDescriptor(server, "emit");
    // The server may be given again at the next start.
    this.#restore = () =>
      own ? Object.defineProperty(server, "emit", own) : Reflect.deleteProperty(server, "emit");
    return new Promise((resolve, reject) => {
      server.emit = (event: string, ...args: unknown[]): boolean => {
        // Instrumentation may patch the prototype at any time.
        const emit = (): boolean =>
          (own?.value ?? Object.getPrototypeOf(server).emit).call(server, event, ...args);
        if (REQUEST_EVENTS.has(event)) {
          this.#onRequest(event, args as [IncomingMessage, ServerResponse], emit);
        } else if (UPGRADE_EVENTS.has(event)) this.#onUpgrade(event, args as [IncomingMessage, Socket], emit);
        else if (event === "error" && !server.listening) {
          // It fails the start. A listener such as that of `ws` would throw it again, where nobody can catch it.
          this.#restore!();
          reject(args[0]);
        } else {
          if (event === "connection") track(this.#sockets, args[0] as Socket);
          if (event === "session") track(this.#sessions, args[0] as Http2Session);
          if (event === "listening") resolve();
          return emit();
        }
        return true;
      };
      server.listen({ port, host });
    });
  }

  /** Nothing is in flight, so every connection is idle, silent, or sending what has been answered already. */
  protected async shutDown(): Promise<void> {
    const server = this.#server;
    const closed = this.#closed ??= new Promise((resolve) => server.close(resolve));
    // An HTTP/2 session sends its last frames and its GOAWAY at the next turn.
    for (const session of this.#sessions) session.close();
    if (this.#sessions.size > 0) await nextTurn();
    server.closeAllConnections?.();
    for (const socket of this.#sockets) socket.destroy();
    this.#restore!();
    await closed;
  }

  protected abort(): Promise<unknown> {
    return this.shutDown();
  }

  #onRequest(
    event: string,
    [request, response]: [IncomingMessage, ServerResponse],
    emit: () => boolean,
  ): void {
    const own = this.ownAnswer(request);
    if (typeof own === "number") return answerOn(response, own);
    if (own) return void own.then((status) => answerOn(response, status));
    const exchange = new NodeExchange(this, request, response, this.#succeeded);
    if (exchange.isQueued) this.#watchQueued(request.socket, exchange);
    hearRejections(this.#server, event);
    exchange.answer(emit);
  }

  /** A pipelined response that is waiting for its turn is not told when its connection closes. */
  #watchQueued(socket: Socket, exchange: NodeExchange): void {
    if (!this.#queues.has(socket)) {
      socket.once(
        "close",
        () => this.#queues.get(socket)!.forEach((each) => each.isQueued && each.onClose()),
      );
    }
    const queue = this.#queues.get(socket) ?? [];
    while (queue[0]?.isQueued === false) queue.shift();
    queue.push(exchange);
    this.#queues.set(socket, queue);
  }

  #onUpgrade(event: string, [request, socket]: [IncomingMessage, Socket], emit: () => boolean): void {
    if (this.state === "draining" || this.state === "shut") {
      socket.on("error", () => {}).end("HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\r\n");
      return;
    }
    hearRejections(this.#server, event);
    new UpgradeExchange(this, request, socket).answer(emit);
  }
}
