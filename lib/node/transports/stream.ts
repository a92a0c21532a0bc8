// HTTP/2, where an answer is one call that sends the head, and then the data of its stream.

import type {
  OutgoingHttpHeaders,
  ServerHttp2Stream,
  ServerStreamFileResponseOptionsWithError,
} from "node:http2";
import process from "node:process";
import { Duplex } from "node:stream";
import { IS_DENO } from "../../app/internal.ts";
import { isRecord } from "../../errors/validate.ts";
import { type Method, patch } from "../patch.ts";
import { type Gate, type Replacement, Transport } from "./transport.ts";

const ALL_VALID = Symbol("all valid");

/** HTTP/2 forbids these headers, and a `Response` may have them. */
const HTTP1_HEADER = /^(connection|keep-alive|proxy-connection|te|upgrade)$/;

const statusIn = (headers: unknown): number => {
  const given = Array.isArray(headers)
    ? headers.find((_, index) => index % 2 === 1 && headers[index - 1] === ":status")
    : (headers as OutgoingHttpHeaders | undefined)?.[":status"];
  return Number(given) || 200;
};

function copyOf(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(copyOf);
  if (!isRecord(value)) return value;
  const lists = Object.entries(value).filter(([, each]) => Array.isArray(each));
  return { ...value, ...Object.fromEntries(lists.map(([name, list]) => [name, copyOf(list)])) };
}

export class StreamTransport extends Transport {
  readonly #stream: ServerHttp2Stream;
  readonly #respond: Method;
  readonly #respondWithFD: Method;
  readonly #write: Method;
  readonly #final: Method;
  /** The head of a file that has passed the gate, and that the runtime is opening again. */
  #fileHead: unknown;
  #isEndHeld = false;
  #isHeadHeld = false;

  constructor(gate: Gate, stream: ServerHttp2Stream) {
    super(gate);
    this.#stream = stream;
    this.#respond = patch(stream, "respond", (respond, args) => {
      // The runtime throws its own error for a head that comes too late.
      if (stream.headersSent || !this.isConnected) return respond(...args);
      this.#validate(args[0]);
      // The call may be held, and the handler may change its objects before then, as for another request.
      const copies = args.map(copyOf);
      return this.maySend(respond, copies, statusIn(args[0])) ? respond(...args) : this.#seemToRespond(args);
    });
    const withFile = (respond: Method, args: unknown[]): unknown => this.#respondWithFile(respond, args);
    patch(stream, "respondWithFile", withFile);
    this.#respondWithFD = patch(stream, "respondWithFD", withFile);
    // The next three methods are below the stream's buffer, so the stream still gives its errors and back-pressure.
    const send = (method: Method, args: unknown[]): unknown => {
      // The runtime gives data that has no head a head of its own, and that head must be the first held call.
      if (!stream.headersSent && this.isConnected && args.length > 1) stream.respond();
      return (gate.state === "unanswered" || this.maySend(method, args)) && method(...args);
    };
    this.#write = patch(stream, "_write", send);
    patch(stream, "_writev", send);
    this.#final = patch(stream, "_final", send);
    patch(stream, "end", (end, args) => this.#end(end, args));
    for (const name of ["close", "destroy"]) patch(stream, name, (close, args) => this.#close(close, args));
  }

  get isConnected(): boolean {
    // Bun ends a stream that its client has reset before it marks that stream as closed.
    const { destroyed, closed, aborted, rstCode, session } = this.#stream;
    return !destroyed && !closed && !aborted && !rstCode && session?.destroyed === false;
  }

  /** Whether the handler has ended the stream. The runtime also ends a stream that is aborted, which does not count. */
  get isEnded(): boolean {
    return this.#isEndHeld || (this.#stream.writableEnded && !this.#stream.aborted);
  }

  override pass(): void {
    this.#stopSeemingToRespond();
    if (this.isConnected) super.pass();
    else this.gate.breakOff();
  }

  /** The handler may have ended the stream already, so the body is written below the stream's buffer. */
  protected sendReplacement({ status, headers, body }: Replacement, done: () => void): void {
    const stream = this.#stream;
    this.#stopSeemingToRespond();
    stream.on("error", () => {}).resume();
    const allowed = Object.entries(headers).filter(([name]) => !HTTP1_HEADER.test(name));
    const endStream = body.length === 0 || Reflect.get(stream, "headRequest") === true;
    this.#respond({ ...Object.fromEntries(allowed), ":status": status }, { endStream });
    if (endStream) return done();
    this.#write(body, "buffer", () => {
      if (this.isConnected) this.#final(() => stream.end());
      done();
    });
  }

  /** The work has committed, so the client must get the head even if it will not get the file. */
  protected override flush(): void {
    if (this.#fileHead && this.isConnected && !this.#stream.headersSent) this.#respond(this.#fileHead);
  }

  protected destroy(): void {
    this.#stream.destroy(new Error("the response was aborted"));
  }

  #close(close: Method, args: unknown[]): unknown {
    // The runtime's own cleanup of a lost stream is never held. Deno crashes if such a stream is used afterwards.
    if (!this.isConnected) return close(...args);
    // A client cannot tell a close that has no error code from the end of the body.
    if (!args[0] && this.gate.state === "sending" && this.gate.awaitsCommit) this.gate.breakOff();
    return this.mayClose(close, args) ? close(...args) : this.#stream;
  }

  /** While a write is in progress, the runtime may end the stream without calling `_final`. So `end` is gated too. */
  #end(end: Method, args: unknown[]): unknown {
    const stream = this.#stream;
    if (!this.isConnected || stream.writableEnded) return end(...args);
    if (this.#isEndHeld && !this.isPassing) return stream;
    // Deno's own `end` would tell its native code that there is no more data, though data is held.
    if (!this.isPassing) return IS_DENO ? Reflect.apply(Duplex.prototype.end, stream, args) : end(...args);
    if (this.gate.state === "unanswered" || this.maySend(end, args)) return end(...args);
    this.#isEndHeld = true;
    return stream;
  }

  /**
   * The runtime opens the file before it sends the head, and the status may still change until then: the file may be
   * missing, or `statCheck` may answer. So the gate is asked in `statCheck`. If the gate holds the answer, this call is
   * cancelled, and is made again when the answer passes.
   */
  #respondWithFile(respond: Method, [file, headers, given = {}]: unknown[]): unknown {
    if (!isRecord(given) || (given.statCheck !== undefined && typeof given.statCheck !== "function")) {
      return respond(file, headers, given);
    }
    const stream = this.#stream;
    const options = given as ServerStreamFileResponseOptionsWithError;
    const statCheck = (...args: unknown[]): boolean => {
      if ((options.statCheck as Method | undefined)?.apply(stream, args) === false || stream.headersSent) {
        return false;
      }
      const [, finalHeaders, range] = args;
      try {
        this.#validate(finalHeaders);
      } catch (error) {
        stream.destroy(error as Error);
        return false;
      }
      const again = { ...options, ...range as object, statCheck: undefined, onError: undefined };
      const replay = (): void => {
        this.#fileHead = finalHeaders;
        respond(file, finalHeaders, again);
      };
      if (!this.maySend(replay, [], statusIn(finalHeaders))) {
        this.#seemToRespond([]);
        this.#isEndHeld = true;
        return false;
      }
      if (respond !== this.#respondWithFD) return true;
      // If this call went on after its `statCheck`, Node would truncate its offset and length to 32 bits.
      replay();
      return false;
    };
    return respond(file, headers, { ...options, statCheck });
  }

  /** Changes the stream's state as `respond` would, but sends nothing. */
  #seemToRespond([headers, options]: readonly unknown[]): void {
    const status = statusIn(headers);
    const ends = (options as { endStream?: boolean } | undefined)?.endStream ||
      Reflect.get(this.#stream, "headRequest");
    this.#isHeadHeld = true;
    Object.defineProperty(this.#stream, "headersSent", { configurable: true, value: true });
    if (ends || status === 204 || status === 205 || status === 304) this.#stream.end();
  }

  /** Bun 1.4 keeps the real `headersSent` in the same place, so only a property that `#seemToRespond` set is removed. */
  #stopSeemingToRespond(): void {
    if (this.#isHeadHeld) Reflect.deleteProperty(this.#stream, "headersSent");
    this.#isHeadHeld = false;
  }

  /** Throws what `respond` would throw for these headers. An extra last header stops `respond` before it sends. */
  #validate(headers: unknown): void {
    // Bun 1.4 would be left with half of the headers in its table of sent headers.
    if (process.versions.bun?.startsWith("1.4.")) return;
    const last = {
      toString(): never {
        throw ALL_VALID;
      },
    };
    try {
      this.#respond(
        Array.isArray(headers)
          ? [...headers, "beanpole-last", last]
          : { ...headers as object, "beanpole-last": last },
      );
    } catch (error) {
      if (error !== ALL_VALID) throw error;
    }
  }
}
