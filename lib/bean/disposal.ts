// How to free a value whose bean does not say. A method's name proves little, so a doubt becomes a warning.

type Methods = Readonly<Record<PropertyKey, unknown>>;
type Method = (...args: unknown[]) => unknown;

export interface Disposal {
  readonly dispose?: () => unknown;
  /** Why the bean should have a `release` of its own, and what to write. */
  readonly doubt?: string;
}

export const DISPOSE: readonly PropertyKey[] = [Symbol.asyncDispose, Symbol.dispose];
const INFERRED = [...DISPOSE, "close", "shutdown"];
/** These are never called. Some may be called only once, and programs call them themselves. */
const SUGGESTED = [
  "end",
  "destroy",
  "disconnect",
  "terminate",
  "dispose",
  "forceShutdown",
  "quit",
  "stop",
  "kill",
];
const OR_NOT = "or release: false if it is not this bean's to free";

/** A strict proxy, such as a validated configuration, throws when asked for what it lacks. */
function field(value: object, name: PropertyKey): unknown {
  try {
    return (value as Methods)[name];
  } catch {
    return undefined;
  }
}

const has = (value: object, name: PropertyKey): boolean => typeof field(value, name) === "function";
const method = (value: object, name: PropertyKey): Method => (value as Methods)[name] as Method;

export function firstMethod(value: object, names: readonly PropertyKey[]): PropertyKey | undefined {
  for (let index = 0; index < names.length; index++) if (has(value, names[index])) return names[index];
}

/** What can be inferred of `value`, or nothing if it does not look like a resource. */
export function disposalOf(value: object, suggests: boolean): Disposal | undefined {
  const name = firstMethod(value, INFERRED);
  if (name !== undefined) return inference(value, name);
  return suggests ? suggestion(value) : undefined;
}

function inference(value: object, name: PropertyKey): Disposal | undefined {
  if (belongsToProcess(value)) return undefined;
  if (has(value, "beanpoleHasNoSuchMethod")) {
    return { doubt: `its value answers to any method's name, so none is called. Write a release, ${OR_NOT}` };
  }
  // On a Redis client, `shutdown` is the command that stops the server.
  if (name === "shutdown" && has(value, "quit") && (has(value, "disconnect") || has(value, "sendCommand"))) {
    return has(value, "disconnect") ? { dispose: () => disconnect(value) } : undefined;
  }
  if (has(value, "_transform") && isRead(value as NodeStream)) {
    return {
      dispose: () => dispose(value, name),
      doubt: "its value is ended, but the streams that it writes to are not waited for. " +
        "Write a release that ends it and awaits them",
    };
  }
  const { length, constructor } = method(value, name);
  // The argument may as well be a code or a flag to force, so no callback is passed.
  const mayCallBack = typeof name === "string" && length > 0 && constructor?.name !== "AsyncFunction";
  return {
    dispose: () => dispose(value, name),
    doubt: mayCallBack
      ? `its ${name}() is called with no arguments, and may not be waited for. If it takes a callback, ` +
        `write release: (self) => new Promise((done) => self.${name}(done)), and if not, ` +
        `release: (self) => self.${name}()`
      : undefined,
  };
}

/** The socket of ioredis closes a moment after the call. */
function disconnect(client: object): unknown {
  const ended = field(client, "status") === "ready" && has(client, "once")
    ? new Promise((resolve) => method(client, "once").call(client, "end", resolve))
    : undefined;
  const result = dispose(client, "disconnect");
  return ended ?? result;
}

function suggestion(value: object): Disposal | undefined {
  // With a parameter it is more likely to be about something else, as a repository's `destroy(id)` is.
  let name = SUGGESTED.find((name) =>
    has(value, name) && (name === "end" || method(value, name).length === 0)
  );
  if (name === undefined || value === process) return undefined;
  // A connection from a pool goes back to it.
  if (name === "end" && has(value, "release")) name = "release";
  return {
    doubt: `its value has ${name}(), which is never called for you. ` +
      `Write release: (self) => self.${name}(), ${OR_NOT}`,
  };
}

function belongsToProcess(value: object): boolean {
  if (value === globalThis) return true;
  const runtime = has(value, "pipe") ? process : (globalThis as { Deno?: Methods }).Deno;
  return value === runtime?.stdout || value === runtime?.stderr || value === runtime?.stdin;
}

/** Calls a value's own way to end, without losing what was written to it or minding that it has ended already. */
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

/** Disposing of a Node stream destroys it, and with it whatever it has yet to write or pass on. */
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
