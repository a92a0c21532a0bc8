// Facts about a request or a response that Deno knows but has no cheap API for. This file reads them from symbol-keyed
// fields, which `checkDeno` checks as a server starts. Other runtimes have no such fields.

import { IS_DENO, probe, unsupported } from "../app/internal.ts";

/** What a body was made from. It is null for a stream. A Blob has no length, and Deno sends it as a stream. */
type Source = { readonly length?: number } | null;

interface InnerResponse {
  /** Null for a response that has no body yet. */
  readonly body: { readonly source: Source } | null;
  /** Deno has this field since 2.9. */
  readonly bodyDecoded?: boolean;
}

/** The hidden half of a request that came from `Deno.serve`. */
export interface ServedRequest {
  readonly remoteAddr: unknown;
  header?(name: string): string | null;
  onCancel(callback: () => void): void;
  close(wasSent?: boolean): void;
  _wantsUpgrade(kind: string): unknown;
}

function fieldReader<T>(sample: () => object, name: string): (from: object) => T | undefined {
  const field = IS_DENO &&
    Object.getOwnPropertySymbols(sample()).find(({ description }) => description === name);
  return (from) => field ? (from as Record<symbol, T | undefined>)[field] ?? undefined : undefined;
}

/** This has the runtime's own class, even if a host has replaced the global `Response` with a subclass. */
const ownResponse = (): Response => Response.error();

export const innerResponse: (response: Response) => InnerResponse | undefined = fieldReader(
  ownResponse,
  "response",
);

const plainRequest = (headers?: HeadersInit): Request => new Request("http://localhost", { headers });
const innerRequest = fieldReader<Partial<ServedRequest>>(plainRequest, "request");
const PLAIN_CLASS = IS_DENO && innerRequest(plainRequest())?.constructor;

/** Deno 2.9 keeps a string here until something asks for the body. */
const lazyBody = fieldReader<string>(ownResponse, "lazy static body");

const sourceOf = (response: Response): Source | undefined =>
  lazyBody(response) ?? innerResponse(response)?.body?.source;

const knowsFields = probe(() => {
  const OwnResponse = ownResponse().constructor as typeof Response;
  const inner = innerResponse(new OwnResponse())!;
  return innerRequest(plainRequest()) !== undefined && inner.body === null &&
    ("bodyDecoded" in inner || /^2\.[0-8]\./.test(process.versions.deno!)) &&
    sourceOf(new OwnResponse(new ReadableStream())) === null &&
    sourceOf(new OwnResponse("text"))?.length === 4;
});

/** Call this as a server starts. On another runtime it does nothing. */
export function checkDeno(): void {
  if (!IS_DENO || knowsFields()) return;
  throw unsupported("serve", "keeps requests and responses in an unknown way, so a body could be damaged");
}

/** The methods are optional, because they cannot be checked before Deno has served a request. */
export function servedRequest(request: Request): Partial<ServedRequest> | undefined {
  const inner = innerRequest(request);
  return inner?.constructor === PLAIN_CLASS ? undefined : inner;
}

/**
 * The length of a buffered body that is large enough to wait for an HTTP/2 client's flow control. Deno reports such a
 * body as sent as soon as it has the body, and a shutdown then truncates it. Deno does wait for a stream.
 */
export function lengthIfAtRisk(response: Response, request: Request): number | undefined {
  const source = sourceOf(response);
  const size = source?.length ?? 0;
  if (size < 8192 || request.method === "HEAD" || !servedRequest(request)) return undefined;
  if (headerOf(request, "host") !== null) return undefined; // Only HTTP/2 has no such header.
  return typeof source === "string" ? new Blob([source]).size : size;
}

/** Avoids `request.headers`, because after any use of it Deno copies every header and answers one turn later. */
function headerOf(request: Request, name: string): string | null {
  const inner = innerRequest(request);
  return inner?.header ? inner.header(name) : request.headers.get(name);
}

export const wantsUpgrade = (request: Request): boolean => Boolean(headerOf(request, "upgrade"));

/** Deno loads these fields on first use, and can no longer load them after the response or an upgrade. */
export function keepReadable({ url, method, headers }: Request): unknown {
  // `get` would load only one header. `has` loads them all.
  return [url, method, headers.has("host")];
}

/** Upgrades a request that has no connection, to see that Deno asks `_wantsUpgrade` for the connection. */
const knowsUpgrades = probe(() => {
  const request = plainRequest({ upgrade: "websocket", connection: "upgrade", "sec-websocket-key": "probe" });
  let wasAsked = false;
  const _wantsUpgrade = (): Promise<never> => (wasAsked = true, new Promise(() => {}));
  Object.assign(innerRequest(request)!, { _wantsUpgrade, _throwIfUpgraded() {} });
  const { response, socket } = Reflect.get(globalThis, "Deno").upgradeWebSocket(request);
  return wasAsked && socketOf(response) === socket;
});

/**
 * Makes `Deno.upgradeWebSocket` wait to take the connection until the returned function is told whether the answer is
 * a 101. Without this, Deno shuts the whole server down when an error or a failed commit takes the place of the 101.
 */
export function postponeUpgrade(request: Request): ((isAccepted: boolean) => void) | undefined {
  if (IS_DENO && /websocket/i.test(headerOf(request, "upgrade") ?? "") && !knowsUpgrades()) {
    const change = "upgrades in an unknown way, so a failed commit would stop the server";
    throw unsupported("open a WebSocket", change);
  }
  const inner = servedRequest(request);
  if (!inner?._wantsUpgrade) return undefined;
  const upgrade = inner._wantsUpgrade;
  let finish: ((isAccepted: boolean) => void) | undefined;
  inner._wantsUpgrade = (kind) => {
    if (finish) throw new TypeError("Cannot upgrade the request: it has already been upgraded");
    return new Promise((resolve, reject) => {
      finish = (isAccepted) => {
        try {
          if (isAccepted) resolve(upgrade.call(inner, kind));
          else reject(new Error("Cannot open the WebSocket: its request got another answer than the 101"));
        } catch (cause) {
          reject(cause);
        }
      };
    });
  };
  return (isAccepted) => {
    inner._wantsUpgrade = upgrade;
    finish?.(isAccepted);
  };
}

/** The socket that belongs to a response from `Deno.upgradeWebSocket`. */
export function socketOf(response: Response): WebSocket | undefined {
  const values = IS_DENO
    ? Object.getOwnPropertySymbols(response).map((field) => Reflect.get(response, field))
    : [];
  return values.find((value) => value instanceof WebSocket);
}
