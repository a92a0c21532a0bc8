// Servers under load from wrk, side by side.

import { cpSync } from "node:fs";
import { postgres } from "../../examples/shop/dev/servers.ts";
import { npmProject } from "../long/support/project.ts";
import { spawn } from "../support/process.ts";
import { psql } from "../support/psql.ts";
import { median } from "./stats.ts";

/** Turns of a second each. On two cores, the compiler takes several to catch up. */
const [WARM_UPS, TURNS] = [8, 7];

async function rateOf(server: ReturnType<typeof spawn>) {
  const [, port] = await server.printed(/port (\d+)\n/);
  const args = ["-t1", "-c32", "-d1s", `http://127.0.0.1:${port}/`];
  const text = new TextDecoder().decode((await new Deno.Command("wrk", { args }).output()).stdout);
  if (/Non-2xx|Socket errors/.test(text)) throw new Error(`Cannot count failed requests:\n${text}`);
  return Number(text.match(/Requests\/sec:\s+([\d.]+)/)![1]);
}

/** Loads each server in turn, again and again. For each it gives its rate, the first's, and the ratio of the two. */
export async function sideBySide(commands: string[][], options: Deno.CommandOptions = {}) {
  await using cleanup = new AsyncDisposableStack();
  const servers = commands.map((command) => cleanup.use(spawn(command, options)));
  const turns: number[][] = [];
  for (let turn = 0; turn < WARM_UPS + TURNS; turn++) {
    const rates: number[] = [];
    for (const server of servers) rates.push(await rateOf(server));
    if (turn >= WARM_UPS) turns.push(rates);
  }
  for (const server of servers) {
    server.kill("SIGTERM");
    const { stdout, stderr } = await server.done;
    if (!stdout.includes(`"isWhole":true`)) {
      throw new Error(`Cannot count a server that skipped work:\n${stdout}${stderr}`);
    }
  }
  return servers.map((_, index) => [
    median(turns.map((rates) => rates[index])),
    median(turns.map((rates) => rates[0])),
    median(turns.map((rates) => rates[index] / rates[0])),
  ]).slice(1);
}

/** A PostgreSQL, and a project with the tarball and the servers of the real route. */
export async function realRoute(cleanup: AsyncDisposableStack) {
  const database = cleanup.use(await postgres());
  await database.start();
  const seed =
    "CREATE TABLE users (id int PRIMARY KEY, name text); INSERT INTO users VALUES (1, 'Ada'), (2, 'Grace')";
  psql(database.url, seed);
  const { dir, bin } = cleanup.use(
    await npmProject({
      "@nestjs-cls/transactional": "3.3.0",
      "@nestjs/common": "12.6.3",
      "@nestjs/core": "12.7.0",
      "@nestjs/platform-fastify": "12.6.3",
      fastify: "5.12.10",
      "nestjs-cls": "6",
      pg: "8.23.1",
      "reflect-metadata": "0.2.2",
      rxjs: "7",
    }),
  );
  cpSync(new URL("real", import.meta.url), dir, { recursive: true });
  return { node: bin("node-newest"), options: { cwd: dir, env: { DATABASE_URL: database.url } } };
}
