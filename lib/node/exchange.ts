import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { Http2ServerResponse } from "node:http2";
import process from "node:process";
import { isRecord } from "../errors/validate.ts";
import { isCorsHeader, isEventStream, type Traffic } from "../server/exchange.ts";
import { OWN_BODIES } from "../server/listener.ts";
import { EventExchange } from "./event_exchange.ts";
import { patch } from "./patch.ts";
import { BunWire } from "./wires/bun.ts";
import { SocketWire } from "./wires/socket.ts";
import { StreamWire } from "./wires/stream.ts";
import type { Wire } from "./wires/wire.ts";

const SLIPPED =
  "Cannot commit: this runtime has sent the answer in a way that Beanpole cannot hold. Please report it";
const STUCK_IN_LINE = "Cannot commit: the request was pipelined behind one that outlasted releaseTimeout";

/** `writeHead` takes its headers as an object, as pairs, or as one flat list. */
function headersIn(given: unknown): OutgoingHttpHeaders {
  const headers: OutgoingHttpHeaders = {};
  if (Array.isArray(given)) {
    const flat = Array.isArray(given[0]) ? given.flat() : given;
    for (let index = 0; index < flat.length; index += 2) {
      headers[String(flat[index]).toLowerCase()] = flat[index + 1];
    }
  } else if (isRecord(given)) {
    for (const name in given) headers[name.toLowerCase()] = given[name] as string;
  }
  return headers;
}

/** A write after the end is an error event until the response has gone out, which unheld takes three ticks. */
function ignoreLateWrites(response: ServerResponse, ticks = 3): void {
  if (ticks > 0) return process.nextTick(ignoreLateWrites, response, ticks - 1);
  patch(response, "emit", (emit, args) => {
    const isLateWrite = args[0] === "error" &&
      (args[1] as NodeJS.ErrnoException).code === "ERR_STREAM_WRITE_AFTER_END";
    return !isLateWrite && emit(...args);
  });
}

/** A request to a Node server. It only watches the response, and holds or refuses it on its wire. */
export class NodeExchange extends EventExchange {
  readonly #response: ServerResponse;
  #wire: Wire | undefined;
  /** A pipelined response has no socket until those before it have been sent, and cannot commit before then. */
  #isQueued = false;
  /** What the head was frozen with. The response's own fields can be changed afterwards, to no effect. */
  #status: number | undefined;
  #givenHeaders: unknown;
  #state: "unanswered" | "committing" | "sending" | "refused" = "unanswered";
  #hungUp = false;
  #gaveUp = false;
  #clearTimer: (() => void) | undefined;

  constructor(
    traffic: Traffic,
    request: IncomingMessage,
    response: ServerResponse,
    readonly succeeded?: (response: ServerResponse) => boolean,
  ) {
    super(traffic, request);
    this.#response = response;
    this.emitInScope(request);
    this.emitInScope(response, () => this.onClose());
    this.#watchHead();
    const { stream } = response as unknown as Partial<Http2ServerResponse>;
    if (request.httpVersionMajor === 2) {
      this.#take(new StreamWire(stream!.once("close", () => queueMicrotask(() => this.onClose()))));
    } else {
      this.#isQueued = !response.socket;
      if (this.#isQueued) response.once("socket", () => this.#onTurn());
      if (process.versions.bun) this.#take(new BunWire(response));
      else if (!this.#isQueued) this.#take(SocketWire.of(response));
    }
    this.#after("destroy", () => this.#gaveUp = true);
    this.#after("end", () => this.#onEnd());
  }

  get isQueued(): boolean {
    return this.#isQueued;
  }

  override abort(): void {
    this.#clearTimer?.();
    this.#abort();
    super.abort();
  }

  onThrow(cause: unknown): void {
    this.fail(cause);
    if (this.#response.writableEnded) return;
    if (this.#state === "unanswered") this.#refuse();
    // What has begun must not look whole.
    else this.#abort();
  }

  /** The response or its connection has closed. */
  onClose(): void {
    const response = this.#response;
    if (this.#hungUp) return;
    this.#hungUp = true;
    if (this.#state === "committing" && !this.#isQueued) return;
    if (this.#state === "sending" && response.writableEnded && response.writableFinished) return this.end();
    if (this.#state !== "unanswered" || response.headersSent || response.writableEnded || this.#gaveUp) {
      return this.#endEarly();
    }
    // The handler keeps its scope until it answers. Node cannot say whether it ever will.
    for (const name of ["writeHead", "write"] as const) this.#after(name, () => this.#endEarly());
    this.#clearTimer = this.traffic.host.afterGrace(() => this.#endEarly());
  }

  get #headers(): OutgoingHttpHeaders {
    return { ...this.#response.getHeaders(), ...headersIn(this.#givenHeaders) };
  }

  /** Has `action` follow each call of a method that does not throw. */
  #after(name: "writeHead" | "write" | "end" | "destroy", action: () => unknown): void {
    patch(this.#response, name, (own, args) => {
      const result = own(...args);
      action();
      return result;
    });
  }

  #watchHead(): void {
    const response = this.#response;
    patch(response, "writeHead", (writeHead, args) => {
      if (response.headersSent) return writeHead(...args);
      // It tells a keep-alive client to take its next request elsewhere.
      if (this.traffic.state !== "serving") response.shouldKeepAlive = false;
      const result = writeHead(...args);
      this.#givenHeaders = args.at(-1);
      this.#onHead();
      return result;
    });
  }

  #onHead(): void {
    const response = this.#response;
    this.#status = response.statusCode;
    // An event stream has no end to wait for, and its client reconnects. Its handler may not know, and write on.
    if (isEventStream(headersIn(this.#givenHeaders)["content-type"] ?? response.getHeader("content-type"))) {
      this.onDrain(() => queueMicrotask(() => response.on("error", () => {}).end()));
    }
    // Its transaction may hold the very lock or connection that the request before it is waiting for.
    if (this.isQueued && this.work.outcome.needsCommit && !this.#hungUp) {
      this.#clearTimer = this.traffic.host.afterGrace(() => {
        this.fail(new Error(STUCK_IN_LINE));
        this.#refuse();
        this.end();
      });
    }
  }

  #take(wire: Wire): void {
    this.#wire = wire;
    wire.watch(() => this.#onSend(wire));
  }

  #onTurn(): void {
    this.#isQueued = false;
    this.#clearTimer?.();
    if (this.#wire === undefined) this.#take(SocketWire.of(this.#response));
    if (this.#state === "refused") this.#refuse();
    else if (this.#state === "committing") this.#commit(this.#wire!);
  }

  #onEnd(): void {
    if (this.#hungUp) return this.#state === "committing" ? undefined : this.#endEarly();
    if (this.#state === "committing") ignoreLateWrites(this.#response);
    const slipped = this.#state === "unanswered" && this.#wire?.isConnected && this.#response.headersSent;
    if (slipped && this.work.outcome.needsCommit) this.fail(new Error(SLIPPED));
  }

  /** The first byte is about to go. */
  #onSend(wire: Wire): void {
    if (this.#state === "refused") return wire.hold();
    if (this.#hungUp || !wire.isConnected) return;
    const response = this.#response;
    const { statusCode } = response;
    try {
      response.statusCode = this.#status ?? statusCode;
      const commits = this.judge(response.statusCode, this.succeeded?.(response));
      response.statusCode = statusCode;
      this.#state = commits ? "committing" : "sending";
    } catch (cause) {
      this.fail(cause);
      return this.#refuse();
    }
    if (this.#state === "sending") return;
    wire.hold();
    // By then it shows whether the handler has thrown, or has dropped the connection, in the same breath.
    queueMicrotask(() => this.#commit(wire));
  }

  #commit(wire: Wire): void {
    if (this.#state !== "committing" || this.#isQueued) return;
    if (!wire.isConnected || (wire.isHangingUp && !this.#response.writableEnded)) return this.#abort();
    this.work.commit((committed) => {
      if (this.#state !== "committing") return;
      if (!committed) return this.#refuse();
      this.#state = "sending";
      try {
        wire.pass();
      } catch (cause) {
        this.fail(cause);
        this.#abort();
      }
      if (this.#hungUp) this.#endEarly();
    });
  }

  #refuse(): void {
    this.#state = "refused";
    // For whatever logs or traces the request.
    this.#response.statusCode = 500;
    const headers = Object.fromEntries(Object.entries(this.#headers).filter(isCorsHeader));
    if (!this.#isQueued) this.#wire!.refuse({ headers, body: OWN_BODIES[500] }, () => this.end());
    if (this.#hungUp) this.#endEarly();
  }

  #abort(): void {
    this.#state = "refused";
    if (this.#wire) this.#wire.abort();
    else this.#response.req.socket.destroy();
    if (this.#hungUp) this.#endEarly();
  }

  #endEarly(): void {
    this.#clearTimer?.();
    this.interrupt();
    this.end();
  }
}
