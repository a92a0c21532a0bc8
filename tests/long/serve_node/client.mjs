import { Buffer } from "node:buffer";
import http from "node:http";
import http2 from "node:http2";
import zlib from "node:zlib";

function summary(status, given, chunks, whole) {
  if (!whole) return { whole };
  const { date: _, ...headers } = Object.fromEntries(
    Object.entries(given).filter(([name]) => name[0] !== ":"),
  );
  const bytes = Buffer.concat(chunks);
  const body = String(
    headers["content-encoding"] === "gzip" && bytes.length > 0 ? zlib.gunzipSync(bytes) : bytes,
  );
  return { whole, status, headers, body: body.length > 200 ? `${body.slice(0, 40)}… ${body.length}` : body };
}

/** What a client gets. Of an answer that is cut, how much arrives is a matter of timing on any server. */
export function ask(port, h2, { method = "GET", path = "/", headers: own, body }) {
  const headers = { origin: "http://page", "accept-encoding": "gzip", ...own };
  const chunks = [];
  return new Promise((resolve) => {
    if (h2) {
      const session = http2.connect(`http://127.0.0.1:${port}`).on("error", () => {});
      const stream = session.request({ ":method": method, ":path": path, ...headers });
      let head;
      stream.on("response", (given) => head = given).on("data", (chunk) => chunks.push(chunk)).on(
        "error",
        () => {},
      );
      stream.on("close", () => {
        resolve(summary(head?.[":status"], head, chunks, head !== undefined && !stream.rstCode));
        session.destroy();
      });
      if (body) stream.end(body);
      return;
    }
    const agent = new http.Agent({ keepAlive: true });
    const end = (result) => (resolve(result), agent.destroy());
    http.request({ host: "127.0.0.1", port, method, path, headers, agent }, (res) => {
      res.on("data", (chunk) => chunks.push(chunk)).on("error", () => end({ whole: false }));
      res.on("end", () => end(summary(res.statusCode, res.headers, chunks, res.complete)));
    }).on("error", () => end({ whole: false })).end(body);
  });
}
