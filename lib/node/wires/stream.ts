// HTTP/2, where a response is a call of `respond` and then the data of its stream.

import type { OutgoingHttpHeaders, ServerHttp2Stream } from "node:http2";
import process from "node:process";
import type { Method } from "../patch.ts";
import { type Refusal, Wire } from "./wire.ts";

const ALL_VALID = Symbol("all valid");

export class StreamWire extends Wire {
  readonly #stream: ServerHttp2Stream;
  readonly #respond: Method;

  constructor(stream: ServerHttp2Stream) {
    super();
    this.#stream = stream;
    this.#respond = this.tapData(stream, "respond", (args) => this.#seemToRespond(args), ([headers]) => {
      if (!stream.headersSent) this.#validate(headers);
      return true;
    });
    // Beneath the stream's own buffer, which goes on refusing a write after the end and asking writers to wait.
    this.tapData(stream, "_write", () => {});
    this.tapData(stream, "_writev", () => {});
    this.tapData(stream, "_final", () => {});
    this.tapHangUp(stream, "close");
    this.tapHangUp(stream, "destroy");
  }

  get isConnected(): boolean {
    return !this.#stream.destroyed && !this.#stream.closed;
  }

  override get isHangingUp(): boolean {
    return super.isHangingUp && !this.#stream.writableEnded;
  }

  override pass(): void {
    Reflect.deleteProperty(this.#stream, "headersSent");
    if (this.isConnected) super.pass();
    else this.abort();
  }

  /** The stream may have been ended already, so the answer has no body. */
  protected sendInstead({ headers }: Refusal, done: () => void): void {
    Reflect.deleteProperty(this.#stream, "headersSent");
    this.#respond({ ...headers, ":status": 500 }, { endStream: true });
    this.#stream.on("error", () => {}).resume();
    done();
  }

  protected destroy(): void {
    this.#stream.destroy(new Error("the response was cut"));
  }

  /** Does to the stream what `respond` does, short of sending. */
  #seemToRespond([headers, options]: readonly unknown[]): void {
    const status = (headers as OutgoingHttpHeaders | undefined)?.[":status"];
    const ends = (options as { endStream?: boolean } | undefined)?.endStream ||
      Reflect.get(this.#stream, "headRequest");
    Object.defineProperty(this.#stream, "headersSent", { configurable: true, value: true });
    if (ends || status === 204 || status === 205 || status === 304) this.#stream.end();
  }

  /** Has `respond` go through the headers and throw what it would, but stops it at a last one. */
  #validate(headers: unknown): void {
    // Bun 1.4 would be left with half of them in its table of sent headers.
    if (process.versions.bun?.startsWith("1.4.")) return;
    const last = {
      toString(): never {
        throw ALL_VALID;
      },
    };
    try {
      this.#respond({ ...headers as object, "beanpole-last": last });
    } catch (error) {
      if (error !== ALL_VALID) throw error;
    }
  }
}
