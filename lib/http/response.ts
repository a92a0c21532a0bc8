// Things about a response that Deno knows and has no cheap API for. They are read from its symbol-keyed fields,
// and the tests fail if a release of Deno moves them.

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

/** The socket behind the result of `Deno.upgradeWebSocket`. */
export function socketOf(response: Response): WebSocket | undefined {
  return fieldsOf(response).map(([, value]) => value).find((value) => value instanceof WebSocket);
}
