// The types that need more than a call of the method that their name suggests. To support a type, add one entry.

import { hiddenField } from "../../kernel/runtime.ts";
import { endDenoChild, endNodeChild } from "./child.ts";
import { disconnect, disposeStream, flush, isRead, type NodeStream } from "./node.ts";
import { field, has, method } from "../fields.ts";
import type { Releasing } from "./releasing.ts";
import * as web from "./web.ts";

export const OR_NOT = "or release: false if it is not this bean's to free";

/** `name` is the method that would free the value if no entry matched, and `tag` is the name of its web type. */
export interface Traits {
  readonly name: PropertyKey | undefined;
  readonly tag: unknown;
}

export interface Kind {
  is(value: object, traits: Traits): boolean;
  /** The inferred release. If there is none, nothing is called. */
  free?(value: never, release: Releasing, name: PropertyKey): unknown;
  /** A warning that says why the bean should have a `release` of its own, and what to write. */
  doubt?(value: never, name: PropertyKey): string | undefined;
  /** Whether freeing the value would also close what it was taken from, as with the `readable` of a file. */
  readonly closesSource?: true;
}

/** Matches a web type, unless a subclass has added a method that says how to free it. */
const webType = (tag: RegExp, name?: string): Kind["is"] => (_, traits) =>
  traits.name === name && typeof traits.tag === "string" && tag.test(traits.tag);

export const KINDS: readonly Kind[] = [
  { is: belongsToProcess },
  {
    is: (value, { name }) => name !== undefined && has(value, "beanpoleHasNoSuchMethod"),
    doubt: () => `its value answers to any method's name, so none is called. Write a release, ${OR_NOT}`,
  },
  // A Redis client, on which `shutdown` is the command that stops the server.
  {
    is: (value, { name }) => name === "shutdown" && has(value, "quit") && has(value, "disconnect"),
    free: disconnect,
  },
  { is: (value, { name }) => name === "shutdown" && has(value, "quit") && has(value, "sendCommand") },
  {
    is: (value, { name }) => name === Symbol.asyncDispose && isChild(value) && has(value, "output"),
    free: endDenoChild,
  },
  {
    is: (value, { name }) => name === Symbol.dispose && isChild(value) && has(value, "once"),
    free: endNodeChild,
  },
  {
    is: (value, { name }) =>
      name !== undefined && has(value, "write") && has(value, "end") && has(value, "once"),
    free: (stream: NodeStream, _, name) => flush(stream).finally(() => disposeStream(stream, name)),
    doubt: (stream: NodeStream, name) =>
      has(stream, "_transform") && isRead(stream)
        ? "its value is ended, but the streams that it writes to are not waited for. " +
          "Write a release that ends it and awaits them"
        : whyNotAwaited(stream, name),
  },
  {
    is: (value, { name }) => name === Symbol.asyncDispose && has(value, "read") && has(value, "pipe"),
    free: (stream: NodeStream, _, name) => disposeStream(stream, name),
  },
  { is: webType(/^WebSocket$/, "close"), free: web.closeWebSocket },
  {
    // A socket of the `ws` package, which has the web's methods but no tag.
    is: (value, { name }) =>
      name === "close" && has(value, "addEventListener") && has(value, "ping") && has(value, "terminate"),
    free: web.closeWebSocket,
  },
  {
    // A web worker, or a thread of Node 20, which has no `Symbol.asyncDispose`.
    is: (value, { name }) => name === undefined && has(value, "terminate") && has(value, "postMessage"),
    free: (worker: { terminate(): unknown }) => worker.terminate(),
  },
  {
    // The parameter of a message port's `close` need not be warned of. Node gives a port no tag.
    is: (value, { name }) => name === "close" && field(field(value, "constructor"), "name") === "MessagePort",
    free: (port: { close(): void }) => port.close(),
  },
  {
    is: (value, { tag }) => mayLockStandardStream(tag) && !hiddenField(value, "[[stream]]"),
    doubt: () =>
      "this version of Deno does not show whether its value has locked a standard stream, so that is left open. " +
      `Write a release, ${OR_NOT}`,
  },
  { is: webType(/^WritableStream$/, "close"), free: web.closeWritable },
  { is: webType(/^WritableStreamDefaultWriter$/, "close"), free: web.closeWriter },
  {
    is: webType(/^ReadableStream$/),
    free: (stream: ReadableStream, release) => web.cancelReadable(stream, release),
    closesSource: true,
  },
  { is: webType(/^ReadableStream\w+Reader$/), free: web.cancelReader, closesSource: true },
  {
    is: webType(/^(Transform|Compression|Decompression|TextEncoder|TextDecoder)Stream$/),
    doubt: () =>
      "its value is never ended for you. Write a release that closes self.writable and awaits the reader of " +
      `self.readable, ${OR_NOT}`,
  },
  {
    // Only the `Response` of a `fetch` has a URL, and a connection.
    is: (value, { tag }) => tag === "Response" && !!field(value, "url") && isUnread(value as Response),
    doubt: () =>
      `its body holds a connection until it is read. Write release: (self) => self.body.cancel(), ${OR_NOT}`,
  },
];

const isChild = (value: object): boolean => has(value, "kill") && has(value, "unref") && "pid" in value;
const isUnread = (response: Response): boolean => !response.bodyUsed && response.body !== null;

export function whyNotAwaited(value: object, name: PropertyKey): string | undefined {
  // In a client with callbacks, such as mysql2's, `Symbol.dispose` only begins `end` and does not wait for it.
  const ending = name === Symbol.dispose && has(value, "end") && !has(value, "release") ? "end" : name;
  const { length, constructor } = method(value, ending);
  // The parameter could also be a close code or a `force` flag, so no callback is passed.
  if (typeof ending !== "string" || length === 0 || constructor?.name === "AsyncFunction") return undefined;
  return `its ${ending}() is called with no arguments, and may not be waited for. If it takes a callback, ` +
    `write release: (self) => new Promise((done) => self.${ending}(done)), and if not, ` +
    `release: (self) => self.${ending}(), ${OR_NOT}`;
}

const STANDARD = ["stdin", "stdout", "stderr"];

/** The web streams of Deno's standard streams. On another runtime, each item is `undefined`. */
const standardWebStreams = (): unknown[] =>
  STANDARD.map((name) =>
    field(field(field(globalThis, "Deno"), name), name === "stdin" ? "readable" : "writable")
  );

function mayLockStandardStream(tag: unknown): boolean {
  return typeof tag === "string" && /^\w+ableStream\w+(Reader|Writer)$/.test(tag) &&
    standardWebStreams().some((stream) => field(stream, "locked"));
}

function belongsToProcess(value: object, { tag }: Traits): boolean {
  if (tag === "ReadableStream" || tag === "WritableStream") return standardWebStreams().includes(value);
  // No public API leads from a reader or a writer to its stream.
  if (mayLockStandardStream(tag)) return standardWebStreams().includes(hiddenField(value, "[[stream]]"));
  const runtime = has(value, "pipe") ? process : field(globalThis, "Deno");
  return value === globalThis || value === process || STANDARD.some((name) => value === field(runtime, name));
}
