// An HTTP/1.1 client on a bare socket, so that it can pipeline, hang up, and tell a whole body from a broken one.

import { Buffer } from "node:buffer";
import net from "node:net";

const UPGRADE = {
  connection: "upgrade",
  upgrade: "websocket",
  "sec-websocket-version": 13,
  "sec-websocket-key": "AAAAAAAAAAAAAAAAAAAAAA==",
};

export const query = (plan) => `?plan=${encodeURIComponent(JSON.stringify(plan))}`;

function requestText(route, plan) {
  const headers = {
    host: "127.0.0.1",
    "accept-encoding": plan.accepts,
    ...plan.method === "POST" && { "content-length": 0 },
    ...plan.range && { range: plan.range },
    ...plan.kind === "upgrade" && UPGRADE,
  };
  const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
  return `${plan.method} /${route}${query(plan)} HTTP/1.1\r\n${lines.join("")}\r\n`;
}

/** Sends all the requests at once. `answers` has `{ status, headers, body, isWhole }` for each head that came. */
export function send(port, route, plans) {
  const socket = net.connect(port, "127.0.0.1").on("error", () => {});
  socket.write(plans.map((plan) => requestText(route, plan)).join(""));
  let text = "";
  let wake = () => {};
  socket.on("data", (chunk) => (text += chunk.toString("latin1"), wake())).on("close", () => wake());

  /** Takes `count()` characters once they have come. It throws if the connection closes first. */
  async function take(count) {
    while (!(count() >= 0 && count() <= text.length)) {
      if (socket.closed) throw new Error("closed");
      await new Promise((resolve) => wake = resolve);
    }
    const taken = text.slice(0, count());
    text = text.slice(taken.length);
    return taken;
  }
  const takeUpTo = (end) => take(() => text.includes(end) ? text.indexOf(end) + end.length : -1);

  async function readBody({ status, headers }, method) {
    if (method === "HEAD" || status === 101) return "";
    if (!headers["transfer-encoding"]) return take(() => Number(headers["content-length"]));
    for (let body = "";;) {
      const size = parseInt(await takeUpTo("\r\n"), 16);
      body += (await take(() => size + 2)).slice(0, size);
      if (size === 0) return body;
    }
  }

  const answers = [];
  async function readAll() {
    for (const { method } of plans) {
      const [first, ...lines] = (await takeUpTo("\r\n\r\n")).trim().split("\r\n");
      const fields = lines.map((line) => /^(.*?): ?(.*)/.exec(line));
      const headers = Object.fromEntries(fields.map(([, name, value]) => [name.toLowerCase(), value]));
      const answer = { status: Number(first.split(" ")[1]), headers, isWhole: false };
      answers.push(answer);
      answer.body = Buffer.from(await readBody(answer, method), "latin1");
      answer.isWhole = true;
    }
  }
  const hangUp = () => void socket.destroy();
  const wasReset = () => socket.errored?.code === "ECONNRESET";
  return { answers, hangUp, wasReset, done: readAll().catch(() => {}).then(hangUp) };
}
