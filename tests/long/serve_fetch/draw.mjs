// Draws one round: a few requests on one connection, what goes wrong in each, and what happens to them on the way.

import { RESPONSES } from "./responses.mjs";

export const isStream = (kind) => kind.includes("stream");

/** `can` says what the host has. */
export function drawRound(roll, can, upstream) {
  const sometimes = (odds, list) => roll.below(odds) === 0 ? roll.one(list) : undefined;
  const kinds = Object.keys(RESPONSES).filter((kind) =>
    /Bun|as it is/.test(kind) ? can.useBun : kind !== "upgrade"
  );
  const common = ["stream", "stream", "stream with a length", "proxied", ...can.upgrade ? ["upgrade"] : []];

  function drawRequest(id, isLast) {
    const drawn = roll.one(roll.below(2) ? kinds : common);
    // Nothing can follow an upgrade, or a decoded copy that a host sends under its old content-length.
    const kind = /upgrade|proxied and/.test(drawn) && !isLast ? "text" : drawn;
    const method = kind === "upgrade" ? "GET" : roll.one(["GET", "GET", "POST", "POST", "HEAD"]);
    const isSent = isStream(kind) && method !== "HEAD";
    const encoding = roll.one(["identity", "gzip", "deflate", "br", "zstd"]);
    const ownFault = isSent ? "body" : /redirect|proxied|upgrade/.test(kind) ? "handler" : "bad header";
    return {
      id,
      kind,
      method,
      status: roll.one([200, 200, 200, 201, 404, 500]),
      headers: roll.one([{}, { "x-answer": "1" }]),
      accepts: kind.startsWith("proxied") ? encoding : "identity",
      upstream: kind.startsWith("proxied")
        ? `${upstream}/${encoding}/${roll.one(["whole", "slow"])}`
        : undefined,
      range: kind.includes("file") ? sometimes(2, ["bytes=4-9"]) : undefined,
      fault: sometimes(3, ["handler", "commit", "commit", ownFault, ...can.newFaults]),
      writesLate: isSent ? sometimes(3, [true]) : undefined,
      inner: can.callItself
        ? sometimes(4, [{ id: `${id} inner`, isInner: true, kind: "text", status: 200 }])
        : undefined,
    };
  }

  const count = can.pipeline ? roll.one([1, 1, 2, 3]) : 1;
  return {
    requests: Array.from({ length: count }, (_, index) => drawRequest(`${index}`, index === count - 1)),
    succeeded: sometimes(3, ["sync", "async", "async", "async", "rejects"]),
    onError: can.newFaults.length > 0
      ? sometimes(2, ["answers", "answers later", "declines", "throws"])
      : undefined,
    holdAt: roll.one(["handler", "handler", "commit", "body"]),
    hangsUp: count === 1 || can.leavePipeline ? sometimes(4, [true]) : undefined,
    stop: can.stop ? sometimes(2, ["drain", "deadline"]) : undefined,
  };
}
