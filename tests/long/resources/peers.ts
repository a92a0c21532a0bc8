// The other end of each connection that the program opens. It records what arrives, and who has hung up.

import { X509Certificate } from "node:crypto";
import { spawn } from "../../support/process.ts";

const hostname = "127.0.0.1";
const ignore = () => {};

export async function certificate(dir: string) {
  const { code, stderr } = await spawn([
    ..."openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=localhost"
      .split(" "),
    ...[
      "-addext",
      "subjectAltName=DNS:localhost,IP:127.0.0.1",
      "-addext",
      "basicConstraints=critical,CA:FALSE",
    ],
    ...["-keyout", `${dir}/key.pem`, "-out", `${dir}/cert.pem`],
  ]).done;
  if (code !== 0) throw new Error(stderr);
  const [cert, key] = ["cert", "key"].map((name) => Deno.readTextFileSync(`${dir}/${name}.pem`));
  const hash = new X509Certificate(cert).fingerprint256.split(":").map((byte) => parseInt(byte, 16));
  return { cert, key, hash };
}

export function peers(dir: string, { cert, key }: { cert: string; key: string }) {
  const received = new Map<string, number>();
  const hungUp = new Set<string>();
  const stack = new AsyncDisposableStack();
  const accept = <T>(listener: AsyncIterable<T>, serve: (connection: T) => Promise<void>) =>
    (async () => {
      for await (const connection of listener) serve(connection).catch(ignore);
    })().catch(ignore);

  const http = stack.use(Deno.serve({ hostname, port: 0, onListen: ignore }, (request) => {
    const name = decodeURIComponent(new URL(request.url).pathname.slice(1));
    if (request.headers.get("upgrade")) {
      const { socket, response } = Deno.upgradeWebSocket(request);
      socket.onmessage = ({ data }) => received.set(name, (received.get(name) ?? 0) + data.length);
      socket.onclose = () => hungUp.add(name);
      return response;
    }
    const body = new ReadableStream({
      start: (controller) => controller.enqueue(new TextEncoder().encode("data: hello\n\n")),
      cancel: () => void hungUp.add(name),
    });
    return new Response(body, { headers: { "content-type": "text/event-stream" } });
  }));

  /** The first line names the kind. */
  async function count(connection: Deno.Conn) {
    let text = "";
    try {
      for await (const chunk of connection.readable) text += new TextDecoder().decode(chunk);
    } finally {
      const name = text.slice(0, text.indexOf("\n"));
      received.set(name, text.length - name.length - 1);
      hungUp.add(name);
    }
  }
  const path = `${dir}/socket`;
  const tcp = stack.use(Deno.listen({ hostname, port: 0 }));
  const tls = stack.use(Deno.listenTls({ hostname, port: 0, cert, key }));
  for (const listener of [tcp, tls, stack.use(Deno.listen({ transport: "unix", path }))]) {
    accept<Deno.Conn>(listener, count);
  }

  const idle = stack.use(Deno.listen({ hostname, port: 0 }));
  accept(idle, async (connection) => {
    for await (const _ of connection.readable) {
      await connection.write(new TextEncoder().encode("HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n"));
    }
    hungUp.add("HttpClient");
  });

  function quic(protocol: string, serve: (connection: Deno.QuicConn) => Promise<unknown>) {
    const endpoint = stack.adopt(new Deno.QuicEndpoint({ hostname, port: 0 }), (each) => each.close());
    accept(endpoint.listen({ cert, key, alpnProtocols: [protocol] }), async (incoming) => {
      await serve(await incoming.accept());
    });
    return endpoint.addr.port;
  }
  const addresses = {
    httpPort: http.addr.port,
    tcpPort: tcp.addr.port,
    tlsPort: tls.addr.port,
    idlePort: idle.addr.port,
    quicPort: quic("test", (connection) => connection.closed.then(() => hungUp.add("QuicConn"))),
    webTransportPort: quic(
      "h3",
      (connection) => Deno.upgradeWebTransport(connection).then(({ closed }) => closed),
    ),
    path,
  };
  return { addresses, received, hungUp, [Symbol.asyncDispose]: () => stack.disposeAsync() };
}
