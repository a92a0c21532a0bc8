// Every kind of object that holds something open. `open` runs in the program, and gives the value of a bean that has no
// `release`. `proof` names the way in which check.ts sees from outside that the object was freed.
// A name that begins with a type of `deno types` stands for that type.

import { spawn } from "node:child_process";
import fs from "node:fs";
import { Writable } from "node:stream";

export const MESSAGES = 200;
export const LINE = `${"x".repeat(20_000)}\n`;
const bytes = (text) => new TextEncoder().encode(text);
const DATA = bytes(LINE.repeat(MESSAGES));
const hostname = "127.0.0.1";

const opened = (target) => new Promise((resolve) => target.addEventListener("open", () => resolve(target)));
const sink = (file) => Writable.toWeb(fs.createWriteStream(file));
const body = async ({ url }) => (await fetch(url)).body;
const shell = (script, options) => new Deno.Command("sh", { args: ["-c", script], ...options }).spawn();
const SLOW_TO_END = `trap 'sleep 0.3; exit' TERM; echo ready; while :; do sleep 0.05; done`;
const slowGzip = (file) => `sleep 0.3; exec gzip > '${file}'`;

/** Writes without waiting, as a careless program does. */
function fed(writer) {
  writer.write(DATA);
  return writer;
}

async function send(connection, name) {
  const writer = connection.writable.getWriter();
  await writer.write(bytes(`${name}\n`));
  await writer.write(DATA);
  writer.releaseLock();
  return connection;
}

const quic = ({ quicPort, cert }) =>
  Deno.connectQuic({
    hostname,
    port: quicPort,
    serverName: "localhost",
    caCerts: [cert],
    alpnProtocols: ["test"],
  });
const gpu = async () => (await navigator.gpu.requestAdapter()).requestDevice();

/** For Deno, Node and Bun. A kind with `needs` is left out where that global is missing. */
export const WEB = {
  WebSocket: {
    needs: "WebSocket",
    proof: "delivered",
    open: ({ url }) => opened(new WebSocket(url.replace("http", "ws"))),
    use(socket) {
      for (let count = 0; count < MESSAGES; count++) socket.send(LINE);
    },
  },
  Worker: {
    needs: "Worker",
    proof: "process ends",
    open({ file }) {
      fs.writeFileSync(`${file}.mjs`, "setInterval(() => {}, 1000); postMessage(0)");
      const worker = new Worker(`file://${file}.mjs`, { type: "module" });
      return new Promise((resolve) => worker.onmessage = () => resolve(worker));
    },
  },
  EventSource: { needs: "EventSource", proof: "hung up", open: ({ url }) => opened(new EventSource(url)) },
  ReadableStream: { proof: "hung up", open: body },
  ReadableStreamDefaultReader: { proof: "hung up", open: async (env) => (await body(env)).getReader() },
  "ReadableStream and its reader": { proof: "hung up", open: body, second: (stream) => stream.getReader() },
  "ReadableStream and a pipe from it": {
    proof: "hung up",
    open: body,
    second: (stream) => stream.pipeThrough(new TransformStream()),
  },
  "ReadableStream that is locked": {
    warns: /releaseLock\(\)/,
    open: body,
    use: (stream) => stream.getReader(),
  },
  WritableStream: {
    proof: "file",
    open: ({ file }) => sink(file),
    use: (stream) => fed(stream.getWriter()).releaseLock(),
  },
  WritableStreamDefaultWriter: { proof: "file", open: ({ file }) => sink(file).getWriter(), use: fed },
  "WritableStream and its writer": {
    proof: "file",
    open: ({ file }) => sink(file),
    second: (stream) => fed(stream.getWriter()),
  },
  "WritableStream that is locked": {
    warns: /Make the reader or writer a bean/,
    open: ({ file }) => sink(file),
    use: (stream) => stream.getWriter(),
  },
  TransformStream: { warns: /closes self\.writable/, open: () => new TransformStream() },
  CompressionStream: { warns: /closes self\.writable/, open: () => new CompressionStream("gzip") },
  Response: { warns: /self\.body\.cancel\(\)/, open: ({ url }) => fetch(url) },
  MessagePort: {
    proof: "process ends",
    open: () => Object.assign(new MessageChannel().port1, { onmessage() {} }),
  },
  MessageChannel: { warns: /self\.port1\.close\(\)/, open: () => new MessageChannel() },
  BroadcastChannel: {
    proof: "process ends",
    open: () => Object.assign(new BroadcastChannel("c"), { onmessage() {} }),
  },
  PerformanceObserver: { warns: /self\.disconnect\(\)/, open: () => new PerformanceObserver(() => {}) },
  "a timer": { proof: "process ends", open: () => setInterval(() => {}, 1000) },
  "Node's child that is slow to end": {
    proof: "child",
    open({ note }) {
      // On Bun, a child with a piped stdin always counts as fed.
      const child = spawn("sh", ["-c", SLOW_TO_END], { stdio: [globalThis.Bun ? "ignore" : "pipe"] });
      note(child.pid);
      return new Promise((resolve) => child.stdout.once("data", () => resolve(child)));
    },
  },
  "Node's child that is fed": {
    proof: "archive",
    open: ({ file }) => spawn("sh", ["-c", slowGzip(file)]),
    use: (child) => child.stdin.write(DATA),
  },
};

export const DENO = {
  FsFile: { proof: "file", open: ({ file }) => Deno.create(file), use: (file) => file.writeSync(DATA) },
  "FsFile and its writable": {
    proof: "file",
    open: ({ file }) => Deno.create(file),
    second: (file) => fed(file.writable.getWriter()),
  },
  ReadableStreamBYOBReader: {
    proof: "descriptor",
    async open({ file, note }) {
      note(file);
      return (await Deno.create(file)).readable.getReader({ mode: "byob" });
    },
  },
  FsWatcher: {
    proof: "watch",
    open({ file }) {
      Deno.mkdirSync(file);
      return Deno.watchFs(file);
    },
  },
  "ChildProcess that is slow to end": {
    proof: "child",
    async open({ note }) {
      const child = shell(SLOW_TO_END, { stdout: "piped", stderr: "piped" });
      note(child.pid);
      for await (const _ of child.stdout.values({ preventCancel: true })) break;
      return child;
    },
  },
  "ChildProcess and the writer of its stdin": {
    proof: "archive",
    open: ({ file }) => shell(slowGzip(file), { stdin: "piped" }),
    second: (child) => fed(child.stdin.getWriter()),
  },
  "ChildProcess that is fed, and piped to a file": {
    proof: "archive",
    open({ file }) {
      const child = shell("sleep 0.3; exec gzip", { stdin: "piped", stdout: "piped" });
      child.stdout.pipeTo(Deno.createSync(file).writable);
      return child;
    },
    use: (child) => fed(child.stdin.getWriter()).releaseLock(),
  },
  "ChildProcess that ignores the end of its input": {
    warns: /output may be cut short/,
    open: () => shell("exec sleep 20", { stdin: "piped", stdout: "null", stderr: "null" }),
  },
  HttpServer: {
    proof: "port",
    open: ({ note }) =>
      Deno.serve({ hostname, port: 0, onListen: ({ port }) => note(port) }, () => new Response()),
  },
  Listener: {
    proof: "port",
    open: () => Deno.listen({ hostname, port: 0 }),
    use: (self, { note }) => note(self.addr.port),
  },
  "Listener with TLS": {
    proof: "port",
    open: ({ cert, key }) => Deno.listenTls({ hostname, port: 0, cert, key }),
    use: (self, { note }) => note(self.addr.port),
  },
  DatagramConn: {
    proof: "port",
    open: () => Deno.listenDatagram({ hostname, port: 0, transport: "udp" }),
    use: (self, { note }) => note(self.addr.port),
  },
  Conn: {
    proof: "delivered",
    open: async ({ name, tcpPort }) => send(await Deno.connect({ hostname, port: tcpPort }), name),
  },
  "Conn with TLS": {
    proof: "delivered",
    open: async ({ name, tlsPort, cert }) =>
      send(await Deno.connectTls({ hostname, port: tlsPort, caCerts: [cert] }), name),
  },
  "Conn on a Unix socket": {
    proof: "delivered",
    open: async ({ name, path }) => send(await Deno.connect({ transport: "unix", path }), name),
  },
  HttpClient: {
    proof: "hung up",
    async open({ name, idlePort }) {
      const client = Deno.createHttpClient({});
      await (await fetch(`http://${hostname}:${idlePort}/${name}`, { client })).text();
      return client;
    },
  },
  Kv: { proof: "descriptor", open: ({ file, note }) => (note(file), Deno.openKv(file)) },
  "Kv and a stream that watches it": {
    proof: "descriptor",
    open: ({ file, note }) => (note(file), Deno.openKv(file)),
    second: (kv) => kv.watch([["key"]]),
  },
  DynamicLibrary: { proof: "library", open: () => Deno.dlopen("libz.so.1", {}) },
  UnsafeCallback: {
    proof: "process ends",
    open: () => Deno.UnsafeCallback.threadSafe({ parameters: [], result: "void" }, () => {}),
  },
  ImageBitmap: {
    proof: "says so",
    open: () => createImageBitmap(new ImageData(1, 1)),
    isFreed: (self) => self.width === 0,
  },
  QuicEndpoint: {
    proof: "says so",
    open: () => new Deno.QuicEndpoint({ hostname, port: 0 }),
    use: (self, { cert, key }) =>
      self.incoming = self.listen({ cert, key, alpnProtocols: ["test"] }).incoming().catch(() =>
        self.isShut = true
      ),
    isFreed: (self) => self.isShut,
  },
  QuicListener: {
    warns: /self\.stop\(\)/,
    open: ({ cert, key }) =>
      new Deno.QuicEndpoint({ hostname, port: 0 }).listen({ cert, key, alpnProtocols: ["test"] }),
  },
  QuicConn: { proof: "hung up", open: quic },
  WebSocketStream: {
    warns: /self\.close\(\)/,
    open: ({ url }) => new WebSocketStream(url.replace("http", "ws")),
    use: (self) => self.opened,
  },
  WebTransport: {
    warns: /self\.close\(\)/,
    open: ({ webTransportPort, hash }) =>
      new WebTransport(`https://${hostname}:${webTransportPort}`, {
        serverCertificateHashes: [{ algorithm: "sha-256", value: Uint8Array.from(hash) }],
      }),
    use: (self) => self.ready,
  },
  GPUDevice: { isGpu: true, warns: /self\.destroy\(\)/, open: gpu },
  GPUBuffer: {
    isGpu: true,
    warns: /self\.destroy\(\)/,
    open: async () => (await gpu()).createBuffer({ size: 4, usage: 8 }),
  },
  GPUTexture: {
    isGpu: true,
    warns: /self\.destroy\(\)/,
    open: async () => (await gpu()).createTexture({ size: [1, 1], format: "r8unorm", usage: 2 }),
  },
  GPUQuerySet: {
    isGpu: true,
    warns: /self\.destroy\(\)/,
    open: async () => (await gpu()).createQuerySet({ type: "occlusion", count: 1 }),
  },
  "standard input": { proof: "stays open", open: () => Deno.stdin.readable },
  "standard output": { proof: "stays open", open: () => Deno.stdout.writable },
  "a writer of standard error": { proof: "stays open", open: () => Deno.stderr.writable.getWriter() },
};

/** The other types of `deno types` that have a method with a name like `close`, and why they are not above. */
export const HOLD_NOTHING = {
  "an event, an option or a step of some work, not a resource": [
    "AbortController",
    "AbortSignal",
    "BenchContext",
    "FileReader",
    "GPUComputePassEncoder",
    "GPURenderPassEncoder",
    "Rule",
  ],
  "the inside of a stream": [
    "ReadableByteStreamController",
    "ReadableStreamDefaultController",
    "TransformStreamDefaultController",
  ],
  "a base of the readers": ["ReadableStreamGenericReader"],
};
