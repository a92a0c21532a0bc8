export const IS_DENO = "Deno" in globalThis;
export const IS_WORKERD = "WebSocketPair" in globalThis;
export const IS_BUN: boolean =
  (globalThis as { process?: { versions?: { bun?: string } } }).process?.versions?.bun !== undefined;

/** The value that a runtime or a package keeps on `object`, under a private symbol with this description. */
export function hiddenField(object: object, name: string): unknown {
  const field = Object.getOwnPropertySymbols(object).find(({ description }) => description === name);
  return field && Reflect.get(object, field);
}

/** The runtime and its version, such as "Deno 2.9.6". */
function runtimeName(): string {
  const { deno, bun, node } = process.versions;
  return IS_WORKERD ? "workerd" : deno ? `Deno ${deno}` : bun ? `Bun ${bun}` : `Node ${node}`;
}

/** Effect and its version. `effect/Version` is not imported, because that module is unstable and may move. */
export function effectName(): string {
  try {
    // The stack names this file, since `import.meta` is a syntax error in a bundle for CommonJS.
    const [, file] = /([^\s(]+):\d+:\d+/.exec(new Error().stack!)!;
    const load = process.getBuiltinModule("node:module").createRequire(file);
    return `Effect ${load("effect/package.json").version}`;
  } catch {
    return "this version of Effect"; // A bundle has no manifest to read.
  }
}

/** Says that a private detail of `subject` has changed. `change` begins with a verb, and ends with what is lost. */
export const changeNotice = (change: string, subject: string = runtimeName()): string =>
  `${subject} ${change}. Upgrade Beanpole, or go back to an earlier version`;

/** The error that refuses `action`, because a changed private detail puts data or a server at stake. */
export const unsupported = (action: string, change: string, subject?: string): Error =>
  new Error(`Cannot ${action}: ${changeNotice(change, subject)}`);

/** Makes the check of a private detail. It runs once, at its first use, and then prints `warning` if it has failed. */
export function probe(isIntact: () => boolean, warning?: () => string): () => boolean {
  let result: boolean | undefined;
  return () => {
    if (result !== undefined) return result;
    try {
      result = isIntact();
    } catch {
      result = false;
    }
    if (!result && warning) console.warn(`Beanpole: ${warning()}`);
    return result;
  };
}
