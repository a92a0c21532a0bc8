// Throwaway PostgreSQL and Redis servers on loopback, for trying the shop and for tests.

import { globSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

export interface Throwaway extends AsyncDisposable {
  readonly port: number;
  readonly url: string;
  /** Resolves once the server answers. After a `kill`, the server comes back with its data. */
  start(): Promise<void>;
  /** Ends the server as a crash would. */
  kill(): Promise<void>;
}

export function freePorts(count: number): number[] {
  const listeners = Array.from({ length: count }, () => Deno.listen({ hostname: "127.0.0.1", port: 0 }));
  for (const listener of listeners) listener.close();
  return listeners.map(({ addr }) => addr.port);
}

export const freePort = (): number => freePorts(1)[0];

/** The program's path, if it is installed. Debian keeps PostgreSQL's out of the PATH. */
export function installed(name: string): string | undefined {
  const dirs = [...Deno.env.get("PATH")?.split(":") ?? [], "/usr/sbin", "/usr/lib/postgresql/*/bin"];
  return dirs.flatMap((dir) => globSync(`${dir}/${name}`))[0];
}

function program(name: string, pkg: string, variable: string): string {
  const path = installed(name);
  if (path) return path;
  throw new Error(`Cannot find ${name}. Install it (apt install ${pkg}), or set ${variable}`);
}

async function output(command: string, args: string[], options: Deno.CommandOptions = {}) {
  const { success, stdout, stderr } = await new Deno.Command(command, { args, ...options }).output();
  return { success, text: new TextDecoder().decode(success ? stdout : stderr) };
}

function throwaway(
  { port, url, dir }: { port: number; url: string; dir: string },
  command: Deno.Command,
  crash: Deno.Signal,
  answers: () => Promise<boolean>,
): Throwaway {
  let child: Deno.ChildProcess | undefined;
  async function kill(): Promise<void> {
    child?.kill(crash);
    await child?.status;
  }
  return {
    port,
    url,
    kill,
    async start() {
      child = command.spawn();
      child.status.then(() => child = undefined);
      for (let tries = 0; !await answers(); tries++, await sleep(25)) {
        if (child === undefined || tries > 2000) throw new Error(`Cannot start a server for ${url}`);
      }
    },
    [Symbol.asyncDispose]: () => kill().then(() => Deno.remove(dir, { recursive: true })),
  };
}

// In a process group of its own, a server outlasts the Ctrl-C that closes its clients.
const QUIET = { stdin: "null", stdout: "null", stderr: "null", detached: true } as const;

/** A server that has yet to be started. */
export async function postgres(): Promise<Throwaway> {
  const initdb = program("initdb", "postgresql", "DATABASE_URL");
  const bin = (name: string): string => Deno.realPathSync(initdb).replace(/initdb$/, name);
  const [dir, port] = [await Deno.makeTempDir(), freePort()];
  // PostgreSQL refuses to run as root.
  const uid = Deno.uid() === 0 ? Number((await output("id", ["-u", "postgres"])).text) : undefined;
  if (uid) await Deno.chown(dir, uid, null);
  const made = await output(initdb, ["-A", "trust", "-U", "postgres", "--no-sync", dir], { uid, cwd: dir });
  if (!made.success) throw new Error(`Cannot make a database: ${made.text}`);
  const address = ["-h", "127.0.0.1", "-p", String(port)];
  return throwaway(
    { port, dir, url: `postgres://postgres@127.0.0.1:${port}/postgres` },
    new Deno.Command(bin("postgres"), { args: [...address, "-D", dir, "-k", dir], uid, cwd: dir, ...QUIET }),
    "SIGQUIT",
    async () => (await output(bin("pg_isready"), [...address, "-U", "postgres"])).success,
  );
}

/** A server that has yet to be started. */
export async function redis(): Promise<Throwaway> {
  const server = program("redis-server", "redis-server", "REDIS_URL");
  const [dir, port] = [await Deno.makeTempDir(), freePort()];
  const args = ["--bind", "127.0.0.1", "--port", String(port), "--dir", dir, "--appendonly", "yes"];
  return throwaway(
    { port, dir, url: `redis://127.0.0.1:${port}` },
    new Deno.Command(server, { args, ...QUIET }),
    "SIGKILL",
    async () =>
      (await output("redis-cli", ["-h", "127.0.0.1", "-p", String(port), "ping"])).text.startsWith("PONG"),
  );
}
