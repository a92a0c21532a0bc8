// `fetch` may decompress a body and still keep its `content-encoding` header. A copy of such a response must drop that
// header. A copy of a response whose body is still compressed must keep it. workerd is not asked here: it needs
// the header in both cases, because it compresses again what it has decompressed.

import { IS_BUN, IS_DENO } from "../app/internal.ts";
import { innerResponse } from "./internals.ts";

/** Whether only the first bytes of the body can tell. Bun does not show whether `decompress: false` was given. */
export const needsFirstChunk = (response: Response): boolean =>
  IS_BUN && response.headers.has("content-encoding");

/** Whether the body is no longer in the encoding that the headers name. */
export function isDecoded(response: Response, firstChunk?: Uint8Array): boolean {
  if (IS_DENO) return innerResponse(response)?.bodyDecoded === true;
  const encoding = response.headers.get("content-encoding")?.toLowerCase();
  if (!encoding) return false;
  if (IS_BUN) return firstChunk !== undefined && !canBegin(encoding, firstChunk);
  return response.url !== "" && encoding.split(",").every((each) => isDecodedByNode(each.trim()));
}

function isDecodedByNode(encoding: string): boolean {
  if (encoding !== "zstd") return /^((x-)?gzip|deflate|br)$/.test(encoding);
  const [major, minor] = (process.versions.undici ?? "0").split(".").map(Number);
  return major > 7 || (major === 7 && minor >= 11);
}

/** Whether a body in this encoding can begin with these bytes. */
function canBegin(encoding: string, chunk: Uint8Array): boolean {
  const startsWith = (...magic: number[]): boolean =>
    magic.every((byte, index) => index >= chunk.length || chunk[index] === byte);
  if (encoding === "gzip" || encoding === "x-gzip") return startsWith(0x1f, 0x8b);
  if (encoding === "zstd") return startsWith(0x28, 0xb5, 0x2f, 0xfd);
  if (encoding !== "deflate" && encoding !== "br") return true;
  // These two have no fixed first bytes, so the test is whether the decoder accepts the beginning.
  const { brotliDecompressSync, constants, inflateSync } = process.getBuiltinModule("node:zlib");
  const beginning = chunk.subarray(0, 1024);
  try {
    const limit = { maxOutputLength: 1 << 16 };
    if (encoding === "deflate") inflateSync(beginning, { ...limit, finishFlush: constants.Z_SYNC_FLUSH });
    else brotliDecompressSync(beginning, { ...limit, finishFlush: constants.BROTLI_OPERATION_FLUSH });
    return true;
  } catch (error) {
    return (error as { code?: string }).code === "ERR_BUFFER_TOO_LARGE";
  }
}
