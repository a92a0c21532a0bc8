// A response's body on its way to the host.

import { IS_WORKERD } from "../app/internal.ts";
import { isDecoded, needsFirstChunk } from "./encoding.ts";
import { type BodyKind, bodyKind, keptParts, lengthOnWorkerd } from "./hosts.ts";

type Bytes = Uint8Array<ArrayBuffer>;
type Read = ReadableStreamReadResult<Uint8Array>;

function withBody(response: Response, body: BodyInit | null, firstChunk?: Uint8Array): Response {
  // workerd keeps more in a response than the standard fields, such as whether to compress the body.
  if (IS_WORKERD) return new Response(body, response);
  const headers = new Headers(response.headers);
  // The host gives a whole body a content-length, and a client refuses an answer that has both headers.
  if (body instanceof Uint8Array) headers.delete("transfer-encoding");
  if (body !== null && isDecoded(response, firstChunk)) {
    for (const name of ["content-encoding", "content-length"]) headers.delete(name);
  }
  return new Response(body, { status: response.status, statusText: response.statusText, headers });
}

/** Tells a keep-alive client to go elsewhere. A response that the handler could use again is copied, not changed. */
export function closingConnection(response: Response, knownKind: BodyKind): Response {
  const [status, body, headers] = keptParts(response) ?? [];
  // `@hono/node-server` adds a default content-type, unless the headers are a plain object.
  if (status !== undefined && headers !== undefined && !(Symbol.iterator in headers)) {
    return new Response(body as BodyInit, { status, headers: { ...headers, connection: "close" } });
  }
  const close = (copy: Response): Response => (copy.headers.set("connection", "close"), copy);
  if (status !== undefined) {
    return close(new Response(body as BodyInit, { status, headers: new Headers(headers) }));
  }
  const kind = knownKind === "unknown" ? bodyKind(response) : knownKind;
  try {
    // A stream can be sent only once, and to cancel its clone would not cancel its source.
    return close(kind === "buffered" || kind === "file" ? response.clone() : response);
  } catch {
    // The headers of a redirect or a fetched response are frozen, and so are those of its clone.
    return close(withBody(response, response.body));
  }
}

/** Takes over the body of a response, and makes the copy of the response that the host gets. */
export class BodyReader {
  /** The headers of the response, to read only. */
  readonly headers: Headers;
  readonly #response: Response;
  readonly #init: ResponseInit | undefined;
  readonly #reader: ReadableStreamDefaultReader<Uint8Array>;
  readonly #knownLength: number | undefined;
  /** Reads that were started early, and that `read` has not yet handed out. */
  readonly #ahead: Promise<Read>[] = [];
  #firstChunk: Uint8Array | undefined;

  constructor(response: Response) {
    const parts = keptParts(response);
    this.#response = response;
    this.#init = parts && { status: parts[0], headers: parts[2] };
    this.headers = parts ? new Headers(parts[2]) : response.headers;
    this.#knownLength = lengthOnWorkerd(response);
    this.#reader = (parts?.[1] as ReadableStream<Uint8Array> | undefined ?? response.body!).getReader();
  }

  read(): Promise<Read> {
    return this.#ahead.shift() ?? this.#reader.read();
  }

  cancel(reason?: unknown): void {
    this.#reader.cancel(reason).catch(() => {});
  }

  copyWith(body: BodyInit): Response {
    return this.#init ? new Response(body, this.#init) : withBody(this.#response, body, this.#firstChunk);
  }

  /** The whole body, if it is already in memory. On some hosts nothing else tells a string from a stream. */
  async whole(): Promise<Bytes | undefined> {
    let timer: ReturnType<typeof setTimeout> | undefined;
    // A fetched body may be of any size, so its length is no reason to read on.
    const limit = this.#response.url === "" ? this.#knownLength ?? 0 : 0;
    const chunks: Bytes[] = [];
    try {
      const first = this.#readAhead();
      if (needsFirstChunk(this.#response)) this.#firstChunk = (await first).value;
      const tooLate = new Promise<undefined>((resolve) => timer = setTimeout(() => resolve(undefined)));
      let size = 0;
      // workerd allows only one read at a time.
      for (let next = await Promise.race([first, tooLate]); next;) {
        if (next.done) return chunks.length === 1 ? chunks[0] : await new Blob(chunks).bytes();
        chunks.push(next.value as Bytes);
        size += next.value.length;
        if (chunks.length > 1 && (limit === 0 || size > limit)) break;
        next = await Promise.race([this.#readAhead(), tooLate]);
      }
    } catch {
      // `read` gives the same error again, to the code that reports it.
    } finally {
      clearTimeout(timer);
    }
  }

  #readAhead(): Promise<Read> {
    const reading = this.#reader.read();
    reading.catch(() => {});
    this.#ahead.push(reading);
    return reading;
  }
}
