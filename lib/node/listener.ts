import type { IncomingMessage, Server as HttpServer, ServerResponse } from "node:http";
import type { Http2Session, ServerHttp2Stream } from "node:http2";
import type { Socket } from "node:net";
import process from "node:process";
import { setImmediate as nextTurn } from "node:timers/promises";
import { IS_BUN, type ServerHost } from "../app/internal.ts";
import {
  checkVersion,
  Listener,
  OWN_BODIES,
  type OwnAnswer,
  UNAVAILABLE_HEADERS,
} from "../server/listener.ts";
import { exchangeOf } from "../server/exchange.ts";
import type { EventExchange, Hooks } from "./event_exchange.ts";
import { type Connection, LAST_RESPONSE, NodeExchange } from "./exchange.ts";
import { hearRejections } from "./rejections.ts";
import { avoidNativeHandshake } from "./transports/bun.ts";
import { canHold, notHeld } from "./transports/socket.ts";
import { UpgradeExchange } from "./upgrade.ts";

const FORWARDED =
  "Cannot commit: the request was passed on to a server of another app, which would send the answer. " +
  "Pass it on before you use a bean that commits";

const REQUEST_EVENTS = new Set(["request", "checkContinue", "checkExpectation"]);
const UPGRADE_EVENTS = new Set(["upgrade", "connect"]);

export const ONLY_STREAMS =
  'has no "request" listener, and a "stream" listener gets no scope and no drain. ' +
  "Use createServer((request, response) => …), where the stream is response.stream";

/** Whether an HTTP/2 server takes its requests without Node's request and response objects. */
export const onlyHearsStreams = (server: HttpServer): boolean =>
  server.listenerCount("request") === 0 &&
  server.listenerCount("stream") + server.listenerCount("session") > 0;

function answerOn(response: ServerResponse, status: OwnAnswer): void {
  const body = OWN_BODIES[status];
  const { connection, ...headers } = status === 503 ? UNAVAILABLE_HEADERS : { connection: undefined };
  if (connection && response.req.httpVersionMajor === 1) response.setHeader("connection", connection);
  response.writeHead(status, { "content-length": body.length, ...headers }).end(body);
}

function withHeldHandshake(
  request: IncomingMessage,
  exchange: EventExchange,
  emit: () => boolean,
): () => boolean {
  if (!IS_BUN || request.headers.upgrade?.toLowerCase() !== "websocket") return emit;
  return () => (avoidNativeHandshake(request.socket, exchange), emit());
}

function track<T extends Socket | Http2Session>(open: Set<T>, connection: T): void {
  open.add(connection);
  (connection as Socket).once("close", () => open.delete(connection));
}

/** Replaces a server's `emit`, and so stands before every event listener. A framework is only such a listener. */
export class NodeListener extends Listener<unknown> {
  readonly #server: HttpServer;
  readonly #hooks: Hooks;
  readonly #sockets = new Set<Socket>();
  readonly #sessions = new Set<Http2Session>();
  readonly #queues = new WeakMap<Socket, NodeExchange[]>();
  #restore: (() => unknown) | undefined;
  #closed: Promise<unknown> | undefined;

  constructor(
    host: ServerHost,
    probes: boolean,
    server: HttpServer,
    hooks: Hooks,
  ) {
    super(host, probes);
    checkVersion("Bun", process.versions.bun, "1.4.4");
    // On Bun, the transport holds the public methods of the response.
    if (!IS_BUN && !canHold()) throw notHeld("serve");
    this.#server = server;
    this.#hooks = hooks;
  }

  get addr(): unknown {
    return this.#server.address() ?? undefined;
  }

  listen({ port, host }: { readonly port: number; readonly host?: string }): Promise<void> {
    const server = this.#server;
    const own = Object.getOwnPropertyDescriptor(server, "emit");
    // The patch is undone at a stop, because the same server may be given again at the next start.
    this.#restore = () =>
      own ? Object.defineProperty(server, "emit", own) : Reflect.deleteProperty(server, "emit");
    return new Promise((resolve, reject) => {
      server.emit = (event: string, ...args: unknown[]): boolean => {
        // Instrumentation may patch the prototype at any time.
        const emit = (): boolean =>
          (own?.value ?? Object.getPrototypeOf(server).emit).call(server, event, ...args);
        if (REQUEST_EVENTS.has(event) || (UPGRADE_EVENTS.has(event) && server.listenerCount(event) > 0)) {
          this.#onArrival(event, args[0] as IncomingMessage, args[1], emit);
        } else if (event === "error" && !server.listening) {
          // The error fails the start. A listener such as that of `ws` would throw it again, where nobody can catch it.
          this.#restore!();
          reject(args[0]);
        } else if (event === "stream" && onlyHearsStreams(server)) {
          this.host.report(new Error(`Cannot serve the request: the server ${ONLY_STREAMS}`));
          (args[0] as ServerHttp2Stream).on("error", () => {}).respond({ ":status": 500 }, {
            endStream: true,
          });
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

  /** No request is in flight. So each connection is idle, or is uploading a request that already has its answer. */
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
    return Promise.resolve(this.afterLastAnswers(() => this.shutDown()));
  }

  #onArrival(event: string, request: IncomingMessage, target: unknown, emit: () => boolean): void {
    hearRejections(this.#server, event);
    // A listener may pass its request on by emitting another event, as one for "checkContinue" does.
    const known = exchangeOf(request) as EventExchange | undefined;
    if (known?.belongsTo(this)) known.answer(emit);
    else if (known?.awaitsCommit) known.onThrow(new Error(FORWARDED));
    // On HTTP/2, a CONNECT has a response and not a socket.
    else if (REQUEST_EVENTS.has(event) || request.httpVersionMajor === 2) {
      this.#onRequest(request, target as ServerResponse, emit);
    } else this.#onUpgrade(request, target as Socket, emit);
  }

  #onRequest(request: IncomingMessage, response: ServerResponse, emit: () => boolean): void {
    if (request.httpVersionMajor === 1) (request.socket as Connection)[LAST_RESPONSE] = response;
    const own = this.ownAnswer(request);
    if (typeof own === "number") return answerOn(response, own);
    if (own) return void own.then((status) => answerOn(response, status));
    const exchange = new NodeExchange(this, request, response, this.#hooks);
    if (exchange.isQueued) this.#watchQueued(request.socket, exchange);
    exchange.answer(withHeldHandshake(request, exchange, emit));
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

  #onUpgrade(request: IncomingMessage, socket: Socket, emit: () => boolean): void {
    const earlier = (request.socket as Connection)[LAST_RESPONSE];
    // The runtime sets `destroyed` on a finished response when it emits "close".
    if (earlier && !(earlier.destroyed && earlier.writableFinished)) {
      // The client would take a handshake that is sent now for the answer to its earlier request.
      socket.on("error", () => {});
      earlier.once("close", () => socket.writable && this.#onUpgrade(request, socket, emit));
      return;
    }
    if (this.state === "draining" || this.state === "shut") {
      socket.on("error", () => {}).end("HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\r\n");
      return;
    }
    const exchange = new UpgradeExchange(this, request, socket, this.#hooks);
    exchange.answer(withHeldHandshake(request, exchange, emit));
  }
}
