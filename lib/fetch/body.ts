// A response's body on its way to the host.

import { isDecoded } from "./internals.ts";

type Read = ReadableStreamReadResult<Uint8Array>;

/** A response with the status and headers of `response`, around another body. */
export function withBody(response: Response, body: BodyInit | null): Response {
  const copy = new Response(body, response);
  if (isDecoded(response)) {
    for (const name of ["content-encoding", "content-length"]) copy.headers.delete(name);
  }
  return copy;
}

/** Tells a keep-alive client to take its next request elsewhere. The headers of a fetched response are frozen. */
export function closingConnection(response: Response): Response {
  try {
    response.headers.set("connection", "close");
    return response;
  } catch {
    return closingConnection(withBody(response, response.body));
  }
}

/** Reads a body, and can look ahead in it. */
export class BodyReader {
  readonly #reader: ReadableStreamDefaultReader<Uint8Array>;
  #ahead: Promise<Read>[] = [];

  constructor(response: Response) {
    this.#reader = response.body!.getReader();
  }

  read(): Promise<Read> {
    return this.#ahead.shift() ?? this.#reader.read();
  }

  cancel(reason?: unknown): void {
    this.#reader.cancel(reason).catch(() => {});
  }

  /** The whole body, if it is one chunk that is there already. Off Deno, nothing else tells a string from a stream. */
  whole(): Promise<Uint8Array<ArrayBuffer> | undefined> {
    // workerd allows one read at a time.
    const first = this.#reader.read();
    this.#ahead = [first, first.then(() => this.#reader.read())];
    return new Promise((resolve) => {
      const timer = setTimeout(() => resolve(undefined));
      Promise.all(this.#ahead)
        .then(([first, second]) => second.done ? first.value ?? new Uint8Array() : undefined, () => undefined)
        .then((bytes) => (clearTimeout(timer), resolve(bytes as Uint8Array<ArrayBuffer> | undefined)));
    });
  }
}
