// The rules that every request of every round is held to. Each broken rule is returned as a short sentence.

import { isDeepStrictEqual } from "node:util";
import zlib from "node:zlib";
import { isStream } from "./draw.mjs";
import { BIG } from "./responses.mjs";

const DECODERS = {
  gzip: zlib.gunzipSync,
  deflate: zlib.inflateSync,
  br: zlib.brotliDecompressSync,
  zstd: zlib.zstdDecompressSync,
};

/** The text that a browser would show, or `undefined` if the body is not in the encoding that the headers name. */
function textOf({ headers, body }) {
  try {
    return String(body.length > 0 && DECODERS[headers["content-encoding"]]?.(body) || body);
  } catch {
    return undefined;
  }
}

function summary(answer, { kind, method }) {
  const { date: _, connection: __, "keep-alive": ___, ...headers } = answer.headers;
  // Whether a host sends a stream with a length depends on how soon its chunks come.
  if (isStream(kind) || kind.startsWith("proxied") || method === "HEAD") {
    delete headers["content-length"];
    delete headers["transfer-encoding"];
  }
  // Without a body, nothing shows whether the host's content-encoding is the true one.
  if (method === "HEAD") delete headers["content-encoding"];
  return { status: answer.status, headers, isWhole: answer.isWhole, text: answer.isWhole && textOf(answer) };
}

/** Each host has its own words for this error. */
const HOSTS_OWN = "a bad header";

/** The error that takes the place of the answer, if there is one. */
function expectedError(round, plan, bare) {
  if (plan.fault === "handler") return "handler failed";
  if (plan.fault === "bad header") return HOSTS_OWN;
  if (round.succeeded === "rejects") return "succeeded failed";
  return plan.fault === "commit" && !plan.writesLate && bare.status < 400 ? "commit failed" : undefined;
}

/** `seen` has the client's `answer`, the ledger's `entry`, the `bare` host's answer and what was done to the round. */
export function* brokenRules(can, round, plan, { answer, entry, bare, didHangUp, didStop, knewOfHangUp }) {
  const isSuccess = answer !== undefined && answer.status < 400;
  if (!entry) {
    if (isSuccess) yield "told of success, but the handler never ran";
    return;
  }
  const hidesFailure = !can.breakBody && (plan.fault === "body" || plan.fault === "commit");
  // A write that is made while the body streams is confirmed by the end of the body.
  const wasTold = isSuccess &&
    (!plan.writesLate || answer.isWhole && entry.exits.length > 0 && !hidesFailure);
  const wasDisturbed = didHangUp || didStop === "deadline";
  // A host may drop the head of a body that fails at once, and the answers behind any that closes the connection.
  const wasLost = answer === undefined
    ? didHangUp || (didStop === "deadline" && (isStream(plan.kind) || plan.kind.startsWith("proxied"))) ||
      plan.fault === "body" || plan.id !== "0"
    : plan.writesLate && !answer.isWhole && wasDisturbed;

  if (entry.ended !== 1) yield `the scope ended ${entry.ended} times`;
  if (entry.stored > 1) yield "stored twice";
  if (plan.fault === "rollback only") {
    if (entry.stored) yield "stored after setRollbackOnly";
  } else if (wasTold && !entry.stored) yield "told of success, but not stored";
  if (entry.stored && !wasTold && !wasLost) yield "stored, but not told of success";
  if (entry.stored && knewOfHangUp) yield "stored for a client that was known to have left";
  for (const exit of entry.exits) {
    if ((exit === "Success") !== entry.stored > 0) yield `ctx.exit is a ${exit}, with ${entry.stored} stored`;
  }
  if (entry.innerStatus === 503 && didStop !== "deadline") yield "a page's own fetch was turned away";
  if (wasDisturbed || answer === undefined) return;

  const error = expectedError(round, plan, bare);
  if (error) {
    const status = round.onError?.startsWith("answers") ? 409 : 500;
    if (answer.status !== status) yield `an error was answered with ${answer.status}, and not ${status}`;
    else if (status === 409 && error !== HOSTS_OWN && plan.method !== "HEAD" && textOf(answer) !== error) {
      yield "onError got another error";
    }
  } else if (plan.fault === "body") {
    const wasEndedByDrain = didStop && plan.kind === "event stream";
    if (answer.isWhole && !wasEndedByDrain && !hidesFailure) yield "a body that failed looks whole";
  } else if (plan.kind === "upgrade") {
    if (answer.status !== 101) yield "an upgrade was refused";
  } else if (!(plan.writesLate && plan.fault === "commit") && !(didStop && plan.kind === "event stream")) {
    const [ours, theirs] = [summary(answer, plan), summary(bare, plan)];
    // Some hosts send a body that `fetch` has decoded under its old content-encoding. No client can read that.
    if (theirs.text === undefined || !theirs.isWhole) {
      if (plan.kind === "proxied" && ours.text !== BIG) yield "a proxied body cannot be read";
    } else if (!isDeepStrictEqual(ours, theirs)) {
      const show = (each) => JSON.stringify({ ...each, text: each.text?.length });
      yield `differs from the bare host: ${plan.kind}\n  ours ${show(ours)}\n  bare ${show(theirs)}`;
    }
  }
}
