// Two things about a response that Deno knows and has no API for. Both are read from its symbol-keyed fields, and
// the tests fail if a release of Deno moves them.

type Fields = Record<symbol, unknown>;

const fieldsOf = (response: Response): [symbol, unknown][] =>
  Object.getOwnPropertySymbols(response).map((symbol) => [symbol, (response as unknown as Fields)[symbol]]);

const INNER = fieldsOf(new Response(new ReadableStream())).find(([, value]) =>
  (value as { body?: { length?: unknown } } | null)?.body?.length === null
)?.[0];

/** Whether the body is absent or of a known length. When in doubt it is not, which costs only speed. */
export function isBuffered(response: Response): boolean {
  const inner = INNER &&
    (response as unknown as Fields)[INNER] as { body: { length: number | null } | null } | undefined;
  return inner ? inner.body === null || typeof inner.body.length === "number" : response.body === null;
}

/** The socket behind the result of `Deno.upgradeWebSocket`. */
export function socketOf(response: Response): WebSocket | undefined {
  return fieldsOf(response).map(([, value]) => value).find((value) => value instanceof WebSocket);
}
