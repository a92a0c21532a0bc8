// Reads an async iterable, and ends it even while a read is pending, which `for await` cannot do.

import { has } from "../../bean/fields.ts";

export interface Pulled {
  readonly done?: boolean;
  readonly value?: unknown;
}

export interface Source {
  next(): PromiseLike<Pulled>;
  /** Tells the source to end. For a generator, the result waits behind a pending `next`. */
  end(): unknown;
}

/** The iterator of a web stream or of a Node stream waits behind a pending read, so the stream itself is ended. */
export function sourceOf(iterable: AsyncIterable<unknown>): Source {
  if (has(iterable, "getReader")) return webSource((iterable as ReadableStream<unknown>).getReader());
  const iterator = iterable[Symbol.asyncIterator]();
  const isNodeStream = has(iterable, "pipe") && has(iterable, "destroy");
  // The iterator of a `readline` interface leaves the interface open, and so the input is still read.
  const isReadline = has(iterable, "question") && has(iterable, "close");
  return {
    next: () => iterator.next(),
    end() {
      if (isNodeStream) (iterable as unknown as { destroy(): void }).destroy();
      if (isReadline) (iterable as unknown as { close(): void }).close();
      return iterator.return?.();
    },
  };
}

/** The stream is unlocked when it ends, as it is after `for await`. */
function webSource(reader: ReadableStreamDefaultReader<unknown>): Source {
  return {
    async next() {
      let result: Pulled | undefined;
      try {
        return result = await reader.read();
      } finally {
        if (result?.done !== false) reader.releaseLock();
      }
    },
    end() {
      const cancelled = reader.cancel();
      reader.releaseLock();
      return cancelled;
    },
  };
}
