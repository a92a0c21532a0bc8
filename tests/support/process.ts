import config from "../../deno.json" with { type: "json" };

export const fixture = (name: string) => new URL(`../fixtures/${name}`, import.meta.url).href;
export const project = (path: string) => new URL(`../../${path}`, import.meta.url).href;

export async function tempDir() {
  const dir = await Deno.makeTempDir();
  return { dir, [Symbol.asyncDispose]: () => Deno.remove(dir, { recursive: true }) };
}

/** The flag for an import map with Effect and `more`. It takes the place of the imports in deno.json. */
export function importMap(more: Record<string, string>) {
  const imports = { "effect/": `${config.imports.effect.replace("npm:", "npm:/")}/`, ...more };
  return `--import-map=data:application/json,${encodeURIComponent(JSON.stringify({ imports }))}`;
}

/** The flag that puts the stand-ins in the place of @std. */
export const STAND_INS = importMap({
  "@std/assert": project("tests/std/assert.ts"),
  "@std/async": project("tests/std/async.ts"),
});

/** Flags that let a file anywhere import the library by its name. */
export const WITHOUT_CONFIG = [
  "--no-config",
  importMap(
    Object.fromEntries(
      Object.entries(config.exports).map(([entry, path]) => [config.name + entry.slice(1), project(path)]),
    ),
  ),
];

/** Runs Deno as a child, and collects what it prints. Disposing of it kills it if it is still there. */
export function deno(args: string[], env: Record<string, string> = {}) {
  return spawn([Deno.execPath(), ...args], {
    cwd: new URL("../..", import.meta.url),
    env: { NO_COLOR: "1", RUST_BACKTRACE: "0", ...env },
    stdin: "null",
  });
}

/** The same for any command. */
export const spawn = ([command, ...args]: string[], options: Deno.CommandOptions = {}) =>
  watch(new Deno.Command(command, { args, stdout: "piped", stderr: "piped", ...options }).spawn());

export function watch(child: Deno.ChildProcess) {
  const text = { stdout: "", stderr: "" };
  let more = Promise.withResolvers<void>();
  let over = false;
  const read = async (name: keyof typeof text) => {
    for await (const chunk of child[name].pipeThrough(new TextDecoderStream())) {
      text[name] += chunk;
      more.resolve();
    }
  };
  const done = Promise.all([child.status, read("stdout"), read("stderr")]).then(([{ code }]) => {
    over = true;
    more.resolve();
    return { code, ...text };
  });
  return {
    done,
    pid: child.pid,
    /** What the child has printed so far. */
    text,
    kill: (signal: Deno.Signal) => child.kill(signal),
    /** Waits until the child has printed a match, on either stream. */
    async printed(pattern: RegExp) {
      for (;; more = Promise.withResolvers(), await more.promise) {
        const match = pattern.exec(text.stdout) ?? pattern.exec(text.stderr);
        if (match) return match;
        if (over) {
          throw new Error(`The child ended without printing ${pattern}:\n${text.stdout}${text.stderr}`);
        }
      }
    },
    async [Symbol.asyncDispose]() {
      if (!over) child.kill("SIGKILL");
      await done;
    },
  };
}
