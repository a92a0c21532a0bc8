// Things about a request or a response that Deno knows and has no cheap API for. They are read from symbol-keyed
// fields. If a release of Deno moves one, the answer gets slower or the tests fail.

type Fields = Record<symbol, unknown>;

/** `body` is null until something asks for it, and `source` is null if it was made from a stream. */
type Inner = { readonly body?: { readonly source?: unknown } | null } | null | undefined;

const fieldsOf = (response: Response): [symbol, unknown][] =>
  Object.getOwnPropertySymbols(response).map((symbol) => [symbol, (response as unknown as Fields)[symbol]]);

const INNER = fieldsOf(new Response(new ReadableStream())).find(([, value]) =>
  (value as Inner)?.body?.source === null
)?.[0];

/** When in doubt a body counts as a stream, which costs speed and its `content-length`. */
export function bodyOf(response: Response): "buffered" | "stream" | "used" {
  const inner = INNER && (response as unknown as Fields)[INNER] as Inner;
  if (inner?.body === null) return "buffered";
  if (response.bodyUsed) return "used";
  return (inner ? inner.body?.source !== null : response.body === null) ? "buffered" : "stream";
}

const INNER_REQUEST = Object.getOwnPropertySymbols(new Request("http://localhost"))
  .find(({ description }) => description === "request");

/** Once `request.headers` has been touched, Deno copies them all and answers a turn later. */
export function wantsUpgrade(request: Request): boolean {
  const inner = INNER_REQUEST && (request as unknown as Fields)[INNER_REQUEST] as
    | { header?(name: string): string | null }
    | undefined;
  return Boolean(inner?.header ? inner.header("upgrade") : request.headers.get("upgrade"));
}

/** The socket behind the result of `Deno.upgradeWebSocket`. */
export function socketOf(response: Response): WebSocket | undefined {
  return fieldsOf(response).map(([, value]) => value).find((value) => value instanceof WebSocket);
}
