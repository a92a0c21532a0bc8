// Facts about a request or a response that Deno knows but has no cheap API for. This file reads them from symbol-keyed
// fields. If a release of Deno moves a field, answers get slower or the tests fail. Other runtimes have no such fields.

import { IS_DENO } from "../app/internal.ts";

interface InnerResponse {
  /** Null for a response that has no body yet. `source` is null if the body was made from a stream. */
  readonly body?: { readonly source?: unknown } | null;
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

export const innerResponse: (response: Response) => InnerResponse | undefined = fieldReader(
  // This gives the runtime's own class, even if a host has replaced the global `Response` with a subclass.
  () => Response.error(),
  "response",
);

const innerRequest = fieldReader<Partial<ServedRequest>>(() => new Request("http://localhost"), "request");

export function servedRequest(request: Request): ServedRequest | undefined {
  const inner = innerRequest(request);
  return inner?.onCancel && inner as ServedRequest;
}

/**
 * The length of a buffered body that is large enough to wait for an HTTP/2 client's flow control. Deno reports such a
 * body as sent as soon as it has the body, and a shutdown then truncates it. Deno does wait for a stream.
 */
export function lengthIfAtRisk(response: Response, request: Request): number | undefined {
  const source = innerResponse(response)?.body?.source as string | Uint8Array | undefined;
  const size = source?.length ?? 0; // A Blob has no length here, and Deno sends it as a stream.
  if (size < 8192 || request.method === "HEAD" || innerRequest(request)?.header?.("host") !== null) {
    return undefined;
  }
  return typeof source === "string" ? new Blob([source]).size : size;
}

/** Avoids `request.headers`, because after any use of it Deno copies every header and answers one turn later. */
export function wantsUpgrade(request: Request): boolean {
  const inner = innerRequest(request);
  return Boolean(inner?.header ? inner.header("upgrade") : request.headers.get("upgrade"));
}

/** Deno loads these fields on first use, and can no longer load them after the response or an upgrade. */
export function keepReadable({ url, method, headers }: Request): unknown {
  // `get` would load only one header. `has` loads them all.
  return [url, method, headers.has("host")];
}

/**
 * Makes `Deno.upgradeWebSocket` wait to take the connection until the returned function is told whether the answer is
 * a 101. Without this, Deno shuts the whole server down when an error or a failed commit takes the place of the 101.
 */
export function postponeUpgrade(request: Request): ((isAccepted: boolean) => void) | undefined {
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
