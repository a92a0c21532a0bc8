import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { Exchange, isEventStream, type Traffic } from "../server/exchange.ts";
import { OWN_BODIES } from "../server/listener.ts";
import { ResponseGate } from "./response_gate.ts";

export const NODE_REQUEST = "CurrentNodeRequest";

type Emit = (...args: unknown[]) => boolean;

/** What the two kinds of exchange share: listeners that run in the scope, and may throw. */
abstract class EventExchange extends Exchange {
  constructor(traffic: Traffic, request: IncomingMessage) {
    super(traffic, NODE_REQUEST, request);
  }

  answer(dispatch: () => unknown): void {
    this.work.run(dispatch, (exit) => {
      if (exit._tag === "Failure") this.onThrow(this.work.errorOf(exit.cause));
    });
  }

  protected abstract onThrow(cause: unknown): void;

  /** A stream's events belong to its connection, and so would have no current scope. */
  protected emitInScope(stream: IncomingMessage | Socket): void {
    stream.emit = this.#emit.bind(this, stream, stream.emit as Emit);
  }

  #emit(stream: object, emit: Emit, ...args: unknown[]): boolean {
    return this.work.enter(() => emit.apply(stream, args));
  }
}

export class NodeExchange extends EventExchange {
  readonly #response: ServerResponse;
  readonly #gate: ResponseGate;
  #hungUp = false;
  #clearTimer: (() => void) | undefined;

  constructor(
    traffic: Traffic,
    request: IncomingMessage,
    response: ServerResponse,
    readonly succeeded?: (response: ServerResponse) => boolean,
  ) {
    super(traffic, request);
    this.#response = response;
    this.#gate = new ResponseGate(response, (contentType) => this.#onAnswer(contentType));
    const { headers } = request;
    if (headers["content-length"] !== undefined || headers["transfer-encoding"] !== undefined) {
      this.emitInScope(request);
    }
    response.on("close", () => this.#onClose());
  }

  override cut(): void {
    this.#clearTimer?.();
    this.#response.destroy();
    super.cut();
  }

  protected onThrow(cause: unknown): void {
    this.fail(cause);
    if (this.#gate.state === "unanswered") this.#refuse();
    // What has begun must not look whole.
    else if (!this.#response.writableEnded) this.#response.destroy();
  }

  /** The handler has begun to answer, and nothing has been sent. */
  #onAnswer(contentType: unknown): void {
    const response = this.#response;
    const send = (): void => {
      if (this.traffic.state !== "serving") response.setHeader("connection", "close");
      this.#gate.open();
      // An event stream has no end to wait for, and its client reconnects.
      if (isEventStream(contentType)) this.onDrain(() => queueMicrotask(() => this.#gate.endNow()));
      if (this.#hungUp) this.#endEarly();
    };
    const guarded = (action: () => void): void => {
      try {
        action();
      } catch (cause) {
        this.fail(cause);
        this.#refuse();
      }
    };
    guarded(() => {
      if (!this.judge(response.statusCode, this.succeeded?.(response))) return send();
      this.work.commit((committed) => committed ? guarded(send) : this.#refuse());
    });
  }

  #refuse(): void {
    this.#gate.replaceWith(500, OWN_BODIES[500]);
    if (this.#hungUp) this.#endEarly();
  }

  #onClose(): void {
    const { state } = this.#gate;
    if (state === "open" || state === "over") {
      return this.#response.writableFinished ? this.end() : this.#endEarly();
    }
    // The handler keeps its scope until it answers. Node cannot say whether it ever will.
    this.#hungUp = true;
    this.#clearTimer = this.traffic.host.afterGrace(() => this.#endEarly());
  }

  #endEarly(): void {
    this.#clearTimer?.();
    this.interrupt();
    this.end();
  }
}

/** A WebSocket's close frame, with the code 1001. */
const GOING_AWAY = new Uint8Array([0x88, 0x02, 0x03, 0xe9]);

/** A connection that a listener has taken over. Its scope lasts as long as it does. */
export class UpgradeExchange extends EventExchange {
  readonly #socket: Socket;

  constructor(traffic: Traffic, request: IncomingMessage, socket: Socket) {
    super(traffic, request);
    this.#socket = socket;
    this.emitInScope(socket);
    socket.on("close", (hadError) => {
      if (hadError) this.interrupt();
      this.end();
    });
    if (request.headers.upgrade?.toLowerCase() === "websocket") this.#sendAwayOnDrain();
  }

  override cut(): void {
    this.#socket.destroy();
    super.cut();
  }

  protected onThrow(cause: unknown): void {
    this.fail(cause);
    this.#socket.destroy();
  }

  /** Before the handshake a frame would be nonsense, so it waits until something has been written. */
  #sendAwayOnDrain(): void {
    const socket = this.#socket;
    const before = socket.bytesWritten;
    const goAway = (): unknown => socket.writable && socket.write(GOING_AWAY);
    this.onDrain(() => {
      if (socket.bytesWritten > before) return goAway();
      const write = socket.write as (...args: unknown[]) => boolean;
      socket.write = (...args: unknown[]): boolean => {
        Reflect.deleteProperty(socket, "write");
        if (String(args[0]).startsWith("HTTP/1.1 101")) queueMicrotask(goAway);
        return write.apply(socket, args);
      };
    });
  }
}
