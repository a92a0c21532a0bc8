// Throwaway PgBouncer and MariaDB servers on loopback.

import { once } from "node:events";
import net from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { freePort, installed } from "../../../../examples/shop/dev/servers.ts";

function program(name: string, pkg: string): string {
  const path = installed(name);
  if (path) return path;
  throw new Error(`Cannot find ${name}. Install it: apt install ${pkg}`);
}

async function accepts(port: number): Promise<boolean> {
  const socket = net.connect(port, "127.0.0.1");
  const isOpen = await once(socket, "connect").then(() => true, () => false);
  socket.destroy();
  return isOpen;
}

async function serve(command: string, args: string[], dir: string, port: number) {
  const child = new Deno.Command(command, { args, stdin: "null", stdout: "null", stderr: "null" }).spawn();
  let hasEnded = false;
  child.status.then(() => hasEnded = true);
  while (!await accepts(port)) {
    if (hasEnded) throw new Error(`Cannot start ${command} ${args.join(" ")}`);
    await sleep(25);
  }
  return async () => {
    if (!hasEnded) child.kill("SIGKILL");
    await child.status;
    await Deno.remove(dir, { recursive: true });
  };
}

/** PgBouncer in transaction mode, in front of every database of the PostgreSQL at `url`. */
export async function pgBouncer(url: string) {
  const [dir, port] = [await Deno.makeTempDir(), freePort()];
  await Deno.chmod(dir, 0o755);
  await Deno.writeTextFile(
    `${dir}/pgbouncer.ini`,
    `[databases]\n* = host=127.0.0.1 port=${
      new URL(url).port
    } user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\n` +
      `listen_port = ${port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\nmax_client_conn = 500\n`,
  );
  // PgBouncer refuses to run as root.
  const args = [...Deno.uid() === 0 ? ["-u", "postgres"] : [], `${dir}/pgbouncer.ini`];
  const stop = await serve(program("pgbouncer", "pgbouncer"), args, dir, port);
  return { url: Object.assign(new URL(url), { port }).href, [Symbol.asyncDispose]: stop };
}

export async function mariaDb(...options: string[]) {
  const [dir, port] = [await Deno.makeTempDir(), freePort()];
  const common = ["--no-defaults", `--datadir=${dir}/data`, `--tmpdir=${dir}`, "--innodb-log-file-size=8M"];
  if (Deno.uid() === 0) common.push("--user=root");
  const { success, stderr } = await new Deno.Command(program("mariadb-install-db", "mariadb-server"), {
    args: [...common, "--auth-root-authentication-method=normal"],
  }).output();
  if (!success) throw new Error(`Cannot make a database: ${new TextDecoder().decode(stderr)}`);
  const address = ["--bind-address=127.0.0.1", `--port=${port}`, `--socket=${dir}/socket`];
  const args = [
    ...common,
    ...address,
    "--innodb-flush-log-at-trx-commit=0",
    "--max-connections=300",
    ...options,
  ];
  const stop = await serve(program("mariadbd", "mariadb-server"), args, dir, port);
  return { url: `mysql://root@127.0.0.1:${port}/test`, [Symbol.asyncDispose]: stop };
}
