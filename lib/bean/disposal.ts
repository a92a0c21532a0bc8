// Infers how to free a value whose bean has no `release`. A method's name is weak evidence, so unclear cases warn.

type Methods = Readonly<Record<PropertyKey, unknown>>;
type Method = (...args: unknown[]) => unknown;

export interface Disposal {
  readonly free?: (call: { readonly signal: AbortSignal }) => unknown;
  /** A warning that says why the bean should have a `release` of its own, and what to write. */
  readonly doubt?: string;
  /** The resource, if the value only wraps it. */
  readonly client?: object;
}

export const DISPOSE: readonly PropertyKey[] = [Symbol.asyncDispose, Symbol.dispose];
const INFERRED = [...DISPOSE, "close", "shutdown"];
/** These methods are only suggested, never called: some fail on a second call, and programs often call them. */
const SUGGESTED = "end destroy disconnect $disconnect terminate dispose forceShutdown quit stop kill".split(
  " ",
);
const OR_NOT = "or release: false if it is not this bean's to free";

/** Reads a property safely. A strict proxy, such as a validated configuration, throws for an unknown property. */
function field(value: unknown, name: PropertyKey): unknown {
  try {
    return (value as Methods | undefined)?.[name];
  } catch {
    return undefined;
  }
}

export const has = (value: unknown, name: PropertyKey): boolean => typeof field(value, name) === "function";
const method = (value: object, name: PropertyKey): Method => (value as Methods)[name] as Method;

/** How to free `value`, or `undefined` if the value does not look like a resource. */
export function disposalOf(value: object, suggests: boolean): Disposal | undefined {
  const name = INFERRED.find((name) => has(value, name));
  if (name !== undefined) return belongsToProcess(value) ? undefined : inference(value, name);
  return suggests ? suggestion(value) : undefined;
}

function inference(value: object, name: PropertyKey): Disposal | undefined {
  if (has(value, "beanpoleHasNoSuchMethod")) {
    return { doubt: `its value answers to any method's name, so none is called. Write a release, ${OR_NOT}` };
  }
  // On a Redis client, `shutdown` is the command that stops the server.
  if (name === "shutdown" && has(value, "quit") && (has(value, "disconnect") || has(value, "sendCommand"))) {
    return has(value, "disconnect") ? { free: ({ signal }) => disconnect(value, signal) } : undefined;
  }
  return { free: () => dispose(value, name), doubt: whyNotAwaited(value, name) };
}

function whyNotAwaited(value: object, name: PropertyKey): string | undefined {
  if (has(value, "_transform") && isRead(value as NodeStream)) {
    return "its value is ended, but the streams that it writes to are not waited for. " +
      "Write a release that ends it and awaits them";
  }
  // In a client with callbacks, such as mysql2's, `Symbol.dispose` only begins `end` and does not wait for it.
  const ending = name === Symbol.dispose && has(value, "end") && !has(value, "release") ? "end" : name;
  const { length, constructor } = method(value, ending);
  // The parameter could also be a close code or a `force` flag, so no callback is passed.
  if (typeof ending !== "string" || length === 0 || constructor?.name === "AsyncFunction") return undefined;
  return `its ${ending}() is called with no arguments, and may not be waited for. If it takes a callback, ` +
    `write release: (self) => new Promise((done) => self.${ending}(done)), and if not, ` +
    `release: (self) => self.${ending}(), ${OR_NOT}`;
}

/**
 * Ends an ioredis client. Commands that were queued while it was offline are sent only by `quit`. Otherwise
 * `disconnect` is used, because `quit` would wait behind a blocking command.
 */
async function disconnect(client: object, signal: AbortSignal): Promise<void> {
  if (field(field(client, "offlineQueue"), "length")) {
    signal.addEventListener("abort", () => dispose(client, "disconnect"));
    await Promise.resolve(dispose(client, "quit")).catch((cause) => {
      dispose(client, "disconnect");
      throw cause;
    });
  }
  // The client's socket closes a moment after `disconnect` returns.
  const ended = field(client, "status") === "ready" && has(client, "once") &&
    new Promise((resolve) => method(client, "once").call(client, "end", resolve));
  await Promise.all([dispose(client, "disconnect"), ended]);
}

function suggestion(value: object): Disposal | undefined {
  // A Drizzle database can be closed only through its driver.
  const client = field(value, "$client") as object | undefined;
  const [owner, path] = client ? [client, "self.$client"] : [value, "self"];
  // A method with a parameter probably does something else, like a repository's `destroy(id)`.
  let name = (client ? ["end", "close"] : SUGGESTED).find((name) =>
    has(owner, name) && (name === "end" || method(owner, name).length === 0)
  );
  if (name === undefined || value === process) return undefined;
  // A pooled connection should be returned to its pool, not ended.
  if (name === "end" && has(owner, "release")) name = "release";
  const advice = `Write release: (self) => ${path}.${name}(), ${OR_NOT}`;
  return { client, doubt: `its value has ${name}(), which is never called for you. ${advice}` };
}

function belongsToProcess(value: object): boolean {
  if (value === globalThis) return true;
  const runtime = has(value, "pipe") ? process : (globalThis as { Deno?: Methods }).Deno;
  return value === runtime?.stdout || value === runtime?.stderr || value === runtime?.stdin;
}

/**
 * Calls the method `name` to free `value`. Pending writes are flushed first, and an already closed value is no
 * error.
 */
export function dispose(value: object, name: PropertyKey): unknown {
  const call = (): unknown => method(value, name).call(value);
  if (has(value, "write") && has(value, "end") && has(value, "once")) {
    return flush(value as NodeStream).finally(call);
  }
  if (name === "close" && has(value, "getWriter") && value instanceof WritableStream) {
    const writer = value.getWriter();
    return writer.close().catch(() => writer.closed);
  }
  if (field(value, "listening") !== false && field(value, "isOpen") !== false) return call();
  return new Promise((resolve) => resolve(call())).catch(() => {});
}

interface NodeStream {
  readonly destroyed?: boolean;
  readonly writable?: boolean;
  readonly writableEnded?: boolean;
  readonly writableFinished?: boolean;
  readonly readableEnded?: boolean;
  listenerCount?(event: string): number;
  end(): void;
  once(event: string, listener: (error: unknown) => void): void;
}

const isRead = (stream: NodeStream): boolean => (stream.listenerCount?.("data") ?? 0) > 0;

/** Waits for a Node stream to finish. Disposing of the stream destroys it, which would lose its buffered data. */
async function flush(stream: NodeStream): Promise<void> {
  const transforms = has(stream, "_transform");
  // A transform that nobody reads could never finish.
  if (stream.destroyed || (transforms && !isRead(stream))) return;
  const until = (event: string): Promise<unknown> =>
    new Promise((resolve, reject) => {
      stream.once("error", reject);
      stream.once("close", resolve);
      stream.once(event, resolve);
    });
  if (stream.writable || (stream.writableEnded && !stream.writableFinished)) {
    const finished = until("finish");
    if (stream.writable) stream.end();
    await finished;
  }
  if (transforms && !stream.destroyed && stream.readableEnded === false) await until("end");
}
