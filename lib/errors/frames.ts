// Tells the user's stack frames from those of this library, of Effect and of the runtime.

import { isError } from "./describe.ts";

let folder: string | undefined;

/** This code's file: the source, or the tarball's bundle. */
const THIS_FILE = /([^\s(]+[\\/]lib[\\/])(errors[\\/]frames\.[jt]s|beanpole-\w+\.js)/;

/** The library's folder, or "" if it is in a user's bundle. A bundle for CommonJS has no `import.meta` to ask. */
const libraryFolder = (): string => folder ??= new Error().stack?.match(THIS_FILE)?.[1] ?? "";

const isEngine = (frame: string): boolean =>
  (libraryFolder() !== "" && frame.includes(libraryFolder())) ||
  /[\\/](node_modules[\\/]effect|effect[\\/][\d.]+)[\\/]/.test(frame);

const isRuntime = (frame: string): boolean =>
  /[ (](ext|node|native):|\((<anonymous>|index \d+)\)$/.test(frame);

/** The lines of an error's stack, innermost first, without those of the engine that called the user's code. */
export function framesOf(cause: unknown): string[] {
  if (!isError(cause) || typeof cause.stack !== "string") return [];
  const lines = cause.stack.split("\n");
  const frames = lines.slice(Math.max(0, lines.findLastIndex((line) => !/^\s+at /.test(line))) + 1);
  // The runtime's frames are kept only at the top, where they say which call threw.
  const firstOther = frames.findIndex((frame) => !isRuntime(frame));
  return frames.filter((frame, index) =>
    isRuntime(frame) ? firstOther === -1 || index < firstOther : !isEngine(frame)
  );
}

/** The innermost stack frame of `cause` that is not in this library, a package or the runtime. */
export const userFrame = (cause: unknown): string | undefined =>
  framesOf(cause).find((frame) =>
    /:\d+:\d+\)?$/.test(frame) && !isRuntime(frame) && !frame.includes("/node_modules/")
  )?.trim();
