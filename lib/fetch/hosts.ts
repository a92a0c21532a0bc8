// What particular hosts can tell, mostly about a response's body. The standard API shows every body as a stream. A
// body that is passed on as a stream loses what the host would have added, such as its type, length or ranges.

import { changeNotice, hiddenField, IS_DENO, IS_WORKERD, probe } from "../app/internal.ts";
import { innerResponse } from "./internals.ts";

/**
 * - `buffered`: the body is in memory or absent, so the host can get the response untouched.
 * - `file`: Bun reads the body from a file by itself, so the host can get this response untouched too.
 * - `stream`: the body is still being produced.
 * - `unknown`: only reading the body can tell.
 * - `used`: the body has already been read.
 */
export type BodyKind = "buffered" | "file" | "stream" | "unknown" | "used";

const bun = (globalThis as { Bun?: { inspect(value: unknown): string; file(path: string): Blob } }).Bun;

/** Also true for a response of the runtime's own class after a host has replaced the global `Response`. */
export function isResponse(value: unknown): value is Response {
  if (value instanceof Response) return true;
  // Deno would refuse another library's `Response`, but only after the commit.
  return Object.prototype.toString.call(value) === "[object Response]" &&
    (!IS_DENO || innerResponse(value as Response) !== undefined);
}

/** Version 1 of `@hono/node-server` aborts `request.signal` only if the signal was read before the client left. */
export function hasLostSocket(request: Request): boolean {
  const incoming = IS_DENO ? undefined : hiddenField(request, "incomingKey");
  return (incoming as { socket?: { destroyed?: boolean } } | undefined)?.socket?.destroyed === true;
}

type Parts = readonly [status: number, body: unknown, headers: HeadersInit | undefined];

/**
 * `@hono/node-server` replaces the global `Response` with a class that only keeps its arguments. Reading `body` from
 * such a response converts it, which is slow, and which in version 1 loses the headers that were set after it was made.
 */
export function keptParts(response: Response): Parts | undefined {
  const parts = hiddenField(response, "cache");
  return parts && knowsParts() ? parts as Parts : undefined;
}

const knowsParts = probe(
  () => {
    const body = new ReadableStream();
    const parts = hiddenField(new Response(body, { status: 201, headers: { a: "b" } }), "cache") as Parts;
    return parts[0] === 201 && parts[1] === body && new Headers(parts[2]).has("a");
  },
  () =>
    changeNotice(
      "keeps a response in an unknown way, so answers are slower",
      "this version of @hono/node-server",
    ),
);

/** It throws for a response that the host would refuse. */
export function bodyKind(response: Response): BodyKind {
  const inner = innerResponse(response);
  if (inner?.body === null) return "buffered";
  const parts = inner ? undefined : keptParts(response);
  if (parts) return checkedKindOf(parts);
  if (response.bodyUsed) return "used";
  if (inner) return inner.body?.source === null ? "stream" : "buffered";
  if (bun && knowsBunBodies()) return bodyKindOnBun(response);
  return response.body === null ? "buffered" : IS_DENO ? "stream" : "unknown";
}

/** The host would find a bad status or header only when it sends the response, which is after the commit. */
function checkedKindOf([status, body, headers]: Parts): BodyKind {
  if (!(status >= 100 && status <= 999)) {
    throw new RangeError(`Cannot answer the request: ${status} is not a status`);
  }
  if (headers && !(headers instanceof Headers)) void new Headers(headers);
  return body instanceof ReadableStream ? "stream" : "buffered";
}

/** Only `Bun.inspect` shows a body's source. A clone shows it even after middleware has copied the response. */
function bodyKindOnBun(response: Response): BodyKind {
  // Bun 1.4 would send a body that `fetch` has decompressed under its old content-encoding.
  if (response.url !== "" && response.headers.has("content-encoding") && response.body) return "stream";
  const clone = response.clone();
  const source = /\n {2}bodyUsed: false(\n|,\n {2}Blob|,\n {2}FileRef)/.exec(bun!.inspect(clone))?.[1];
  if (source) return source.endsWith("FileRef") ? "file" : "buffered";
  clone.body?.cancel().catch(() => {});
  return response.body === null ? "buffered" : "stream";
}

const HIDES_BODIES = "shows a body in an unknown way, so an answer may lose its type, length or ranges";

const knowsBunBodies = probe(() => {
  const kinds = [new ReadableStream(), "text", bun!.file("probe")].map((body) =>
    bodyKindOnBun(new Response(body))
  );
  return kinds.join() === "stream,buffered,file";
}, () => changeNotice(HIDES_BODIES));

/** The length of a body, if workerd knows it. workerd hands even a string over in small chunks. */
export const lengthOnWorkerd = (response: Response): number | undefined =>
  IS_WORKERD && knowsWorkerdBodies() ? inspectedLength(response) : undefined;

const knowsWorkerdBodies = probe(
  () => inspectedLength(new Response("text")) === 4,
  () => changeNotice(HIDES_BODIES),
);

function inspectedLength(response: Response): number | undefined {
  const length = /\[length\]: (\d+)n/.exec(process.getBuiltinModule("node:util").inspect(response.body))?.[1];
  return length === undefined ? undefined : Number(length);
}

/** Waits in real time, to give the host a turn. The app's clock may be a test's, which the host does not follow. */
export const sleep = (millis: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, millis));
