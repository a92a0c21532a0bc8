// Things about a request or a response that Deno knows and has no cheap API for. They are read from symbol-keyed
// fields. If a release of Deno moves one, the answer gets slower or the tests fail. Other runtimes show none of them.

import { IS_DENO } from "../app/internal.ts";

interface InnerResponse {
  /** It is null until something asks for it, and `source` is null if it was made from a stream. */
  readonly body?: { readonly source?: unknown } | null;
  readonly bodyDecoded?: boolean;
}

interface InnerRequest {
  header?(name: string): string | null;
  /** Only a request from `Deno.serve` has it. */
  readonly onCancel?: unknown;
}

function reader<T>(sample: () => object, name: string): (from: object) => T | undefined {
  const field = IS_DENO &&
    Object.getOwnPropertySymbols(sample()).find(({ description }) => description === name);
  return (from) => field ? (from as Record<symbol, T | undefined>)[field] ?? undefined : undefined;
}

const innerResponse = reader<InnerResponse>(() => new Response(new ReadableStream()), "response");
const innerRequest = reader<InnerRequest>(() => new Request("http://localhost"), "request");

export function bodyOf(response: Response): "buffered" | "stream" | "used" | "unknown" {
  const inner = innerResponse(response);
  if (inner?.body === null) return "buffered";
  if (response.bodyUsed) return "used";
  if (inner) return inner.body?.source === null ? "stream" : "buffered";
  return response.body === null ? "buffered" : IS_DENO ? "stream" : "unknown";
}

/**
 * The length of a whole body that is large enough to wait for an HTTP/2 client's window. Deno says that such a body has
 * been sent as soon as it has it, and its shutdown then cuts it. It does wait for a stream.
 */
export function lengthIfAtRisk(response: Response, request: Request): number | undefined {
  const source = innerResponse(response)?.body?.source as string | Uint8Array | undefined;
  const size = source?.length ?? 0; // A Blob has none, and is sent as a stream.
  if (size < 8192 || request.method === "HEAD" || innerRequest(request)?.header?.("host") !== null) {
    return undefined;
  }
  return typeof source === "string" ? new Blob([source]).size : size;
}

/** Whether `fetch` has undone the encoding that the headers still name. */
export function isDecoded(response: Response): boolean {
  if (IS_DENO) return innerResponse(response)?.bodyDecoded === true;
  return response.url !== "" &&
    /^(gzip|deflate|br|zstd)$/.test(response.headers.get("content-encoding") ?? "");
}

/** Once `request.headers` has been touched, Deno copies them all and answers a turn later. */
export function wantsUpgrade(request: Request): boolean {
  const inner = innerRequest(request);
  return Boolean(inner?.header ? inner.header("upgrade") : request.headers.get("upgrade"));
}

/** Deno reads these when first asked, and can no longer once the response or an upgrade has been made. */
export function keepReadable({ url, method, headers }: Request): unknown {
  // `get` reads one header, where `has` reads them all.
  return [url, method, headers.has("host")];
}

/** Whether the client is known to have gone. To ask that of `Deno.serve` has Deno print a warning, so it is not asked. */
export const hasHungUp = (request: Request): boolean =>
  !innerRequest(request)?.onCancel && request.signal.aborted;

/** The socket behind the result of `Deno.upgradeWebSocket`. */
export function socketOf(response: Response): WebSocket | undefined {
  const values = IS_DENO
    ? Object.getOwnPropertySymbols(response).map((field) => Reflect.get(response, field))
    : [];
  return values.find((value) => value instanceof WebSocket);
}
