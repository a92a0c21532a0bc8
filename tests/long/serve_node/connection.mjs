// A client that sends several requests at once on one connection: pipelined on HTTP/1.1, or as streams on HTTP/2.
// It tells each request's `onHead(status)` and `onWhole(body)` as soon as it knows, and `closed` resolves at the end.

import http2 from "node:http2";
import net from "node:net";

function textOf({ method, path, headers }) {
  const fields = Object.entries({ host: "test", ...headers }).map((field) => `${field.join(": ")}\r\n`);
  return `${method} ${path} HTTP/1.1\r\n${fields.join("")}\r\n`;
}

/** Reads the responses in order. Each `yield` waits for more text. */
function* read(requests, input) {
  function* take(lengthIn) {
    while (!(lengthIn(input.text) <= input.text.length)) yield;
    const taken = input.text.slice(0, lengthIn(input.text));
    input.text = input.text.slice(taken.length);
    return taken;
  }
  const upTo = (end) => take((text) => text.includes(end) ? text.indexOf(end) + end.length : Infinity);
  for (const request of requests) {
    let head;
    do head = yield* upTo("\r\n\r\n"); while (head.startsWith("HTTP/1.1 100"));
    const status = Number(head.slice(9, 12));
    request.onHead(status);
    let body = "";
    if (request.method === "HEAD" || status === 204) {
      // These have no body, whatever their headers say.
    } else if (/^transfer-encoding: chunked/im.test(head)) {
      let size;
      while (size !== 0) {
        size = parseInt(yield* upTo("\r\n"), 16);
        body += (yield* take(() => size + 2)).slice(0, size);
      }
    } else body = yield* take(() => Number(/^content-length: (\d+)/im.exec(head)?.[1] ?? 0));
    request.onWhole(body);
  }
}

function pipeline(port, requests) {
  const socket = net.connect(port, "127.0.0.1").on("error", () => {});
  const input = { text: "" };
  const reader = read(requests, input);
  socket.on("data", (chunk) => {
    input.text += chunk.toString("latin1");
    if (reader.next().done) socket.destroy();
  });
  socket.write(requests.map(textOf).join(""));
  return { hangUp: () => socket.destroy(), closed: new Promise((resolve) => socket.on("close", resolve)) };
}

function multiplex(port, requests) {
  const socket = net.connect(port, "127.0.0.1").on("error", () => {});
  const session = http2.connect(`http://127.0.0.1:${port}`, { createConnection: () => socket });
  const ends = requests.map(({ method, path, headers, onHead, onWhole }) => {
    const target = method === "CONNECT" ? { ":authority": "test:80" } : { ":path": path };
    const stream = session.request({ ":method": method, ...target, ...headers }).on("error", () => {}).end();
    let [body, hasHead] = ["", false];
    stream.on("response", (head) => (hasHead = true, onHead(head[":status"])));
    stream.on("data", (chunk) => body += chunk);
    stream.on("end", () => hasHead && !stream.rstCode && !session.destroyed && onWhole(body));
    return new Promise((resolve) => stream.on("close", resolve));
  });
  const hangUp = () => (session.destroy(), socket.destroy());
  session.on("error", () => {});
  return { hangUp, closed: Promise.all(ends).then(hangUp) };
}

export const send = (port, h2, requests) => (h2 ? multiplex : pipeline)(port, requests);
