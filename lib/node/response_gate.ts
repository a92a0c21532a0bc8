import type { ServerResponse } from "node:http";

type Sender = "writeHead" | "write" | "end" | "flushHeaders";
type Method = (...args: unknown[]) => unknown;
type Senders = Record<Sender, Method>;

/** `writeHead` takes its headers as an object, as pairs, or as one flat list. */
function contentTypeIn(headers: unknown): unknown {
  if (typeof headers !== "object" || headers === null) return undefined;
  const list = (Array.isArray(headers) ? headers : Object.entries(headers)).flat();
  const index = list.findIndex((each) => String(each).toLowerCase() === "content-type");
  return index < 0 ? undefined : list[index + 1];
}

/** Holds a response back from its first byte, until it is let through or another is sent in its place. */
export class ResponseGate {
  /** Once it is `over`, whatever the handler still sends is dropped. */
  #state: "unanswered" | "held" | "open" | "over" = "unanswered";
  readonly #response: ServerResponse;
  readonly #own: Senders;
  readonly #onAnswer: (contentType: unknown) => void;
  #held: [Sender, unknown[]][] | undefined;

  /** `onAnswer` must call `open` or `replaceWith`, now or later. */
  constructor(response: ServerResponse, onAnswer: (contentType: unknown) => void) {
    const senders = response as unknown as Senders;
    this.#response = response;
    this.#onAnswer = onAnswer;
    this.#own = {
      writeHead: senders.writeHead,
      write: senders.write,
      end: senders.end,
      flushHeaders: senders.flushHeaders,
    };
    // V8 puts a closure that is assigned to a property in the old generation, and the whole request with it.
    senders.writeHead = this.#send.bind(this, "writeHead");
    senders.write = this.#send.bind(this, "write");
    senders.end = this.#send.bind(this, "end");
    senders.flushHeaders = this.#send.bind(this, "flushHeaders");
  }

  get state(): "unanswered" | "held" | "open" | "over" {
    return this.#state;
  }

  open(): void {
    const held = this.#unhold();
    if (held.length === 0) return;
    for (const [sender, args] of held) this.#own[sender].apply(this.#response, args);
    // A held write has told its caller to wait.
    const response = this.#response;
    if (held.some(([sender]) => sender === "write") && !response.writableNeedDrain) response.emit("drain");
  }

  replaceWith(status: number, body: string): void {
    const response = this.#response;
    const held = this.#unhold();
    if (response.headersSent) response.destroy();
    else {
      for (const name of response.getHeaderNames()) response.removeHeader(name);
      this.#own.writeHead.call(response, status, body, { "content-length": body.length });
      this.#own.end.call(response, body);
    }
    this.#state = "over";
    for (const [sender, args] of held) this.#send(sender, ...args);
  }

  endNow(): void {
    if (this.#state !== "open" || this.#response.writableEnded) return;
    this.#response.end();
    this.#state = "over";
  }

  #send(sender: Sender, ...args: unknown[]): unknown {
    const response = this.#response;
    if (this.#state === "unanswered") {
      this.#state = "held";
      if (sender === "writeHead") response.statusCode = args[0] as number;
      this.#onAnswer(
        sender === "writeHead" && contentTypeIn(args.at(-1)) || response.getHeader("content-type"),
      );
    }
    if (this.#state === "open") return this.#own[sender].apply(response, args);
    const callback = args.at(-1);
    if (this.#state === "held") this.#hold(sender, args);
    else if (typeof callback === "function") queueMicrotask(callback as () => void);
    return sender === "write" ? false : response;
  }

  /** Frameworks go by these two to know whether they have answered. */
  #hold(sender: Sender, args: unknown[]): void {
    (this.#held ??= []).push([sender, args]);
    Object.defineProperty(this.#response, "headersSent", { configurable: true, value: true });
    if (sender === "end") {
      Object.defineProperty(this.#response, "writableEnded", { configurable: true, value: true });
    }
  }

  #unhold(): [Sender, unknown[]][] {
    const held = this.#held;
    this.#state = "open";
    this.#held = undefined;
    if (held === undefined) return [];
    Reflect.deleteProperty(this.#response, "writableEnded");
    Reflect.deleteProperty(this.#response, "headersSent");
    return held;
  }
}
