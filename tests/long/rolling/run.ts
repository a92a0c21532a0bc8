// `deno task rolling`: three instances behind HAProxy on loopback, each restarted in turn under load. It fails if
// Beanpole drops a request or an acknowledged write, or if the control shows that nothing could have been dropped.

import http from "node:http";
import { DatabaseSync } from "node:sqlite";
import { setTimeout as sleep } from "node:timers/promises";
import { deno, project, tempDir } from "../../support/process.ts";

const [LEAST, MOST, CLIENTS] = [20_000, 200_000, 16];

function freePorts(count: number) {
  const listeners = Array.from({ length: count }, () => Deno.listen({ hostname: "127.0.0.1", port: 0 }));
  return listeners.map((listener) => (listener.close(), listener.addr.port));
}

const proxyConfig = (front: number, stats: number, ports: number[]) => `
defaults
  mode http
  retries 0
  timeout connect 5s
  timeout client 30s
  timeout server 30s
listen stats
  bind 127.0.0.1:${stats}
  stats uri /
listen notes
  bind 127.0.0.1:${front}
  balance roundrobin
  option httpchk GET /readyz
  timeout check 5s
${
  ports.map((port, index) => `  server s${index} 127.0.0.1:${port} check inter 200ms fall 2 rise 2`).join(
    "\n",
  )
}
`;

/** node:http, because unlike fetch it never retries. */
function send(agent: http.Agent, port: number, path: string, body?: string) {
  return new Promise<{ status?: number | string; text: string }>((resolve) => {
    const fail = (error: Error & { code?: string }) =>
      resolve({ status: error.code ?? error.message, text: "" });
    http.request({ agent, host: "127.0.0.1", port, path, method: body ? "POST" : "GET" }, (response) => {
      let text = "";
      response.on("data", (chunk) => text += chunk).on("error", fail).on(
        "end",
        () => resolve({ status: response.statusCode, text }),
      );
    }).on("error", fail).end(body);
  });
}

async function until(what: string, holds: () => boolean | Promise<boolean>) {
  for (const deadline = Date.now() + 60_000; !await holds(); await sleep(20)) {
    if (Date.now() > deadline) throw new Error(`Cannot go on: gave up waiting for ${what}`);
  }
}

async function roll(program: string) {
  await using cleanup = new AsyncDisposableStack();
  const { dir } = cleanup.use(await tempDir());
  const [front, stats, ...ports] = freePorts(5);
  const launch = (port: number) => {
    Deno.mkdirSync(`${dir}/${port}`, { recursive: true });
    const env = {
      HOST: "127.0.0.1",
      PORT: String(port),
      DATA_DIR: `${dir}/${port}`,
      PRE_STOP_DELAY_MS: "1500",
    };
    return cleanup.use(deno(["run", "-A", program], env));
  };
  const instances = ports.map(launch);
  await Deno.writeTextFile(`${dir}/haproxy.cfg`, proxyConfig(front, stats, ports));
  cleanup.use(
    new Deno.Command("haproxy", { args: ["-db", "-f", `${dir}/haproxy.cfg`], stdout: "null", stderr: "null" })
      .spawn(),
  );
  const agent = cleanup.adopt(new http.Agent({ keepAlive: true }), (agent) => agent.destroy());
  const allUp = () =>
    until(
      "three healthy instances",
      async () => (await send(agent, stats, "/;csv")).text.match(/^notes,s\d,.*,UP,.*,L7OK,/gm)?.length === 3,
    );
  await allUp();

  const acknowledged = new Set<string>();
  const failures: Record<string, number> = {};
  let [requests, rolled] = [0, false];
  const load = Promise.all(Array.from({ length: CLIENTS }, async () => {
    while (requests < (rolled ? LEAST : MOST)) {
      const write = requests++ % 2 === 0;
      const { status, text } = await send(agent, front, "/notes", write ? "a note of five words" : undefined);
      if (status !== (write ? 201 : 200)) failures[status!] = (failures[status!] ?? 0) + 1;
      else if (write) acknowledged.add(JSON.parse(text).id);
    }
  }));
  cleanup.defer(async () => void (requests = MOST, await load));

  const stop = async (index: number) => {
    instances[index].kill("SIGTERM");
    const { code, stderr } = await instances[index].done;
    if (code !== 0) throw new Error(`An instance exited with ${code}:\n${stderr}`);
  };
  for (const [index, port] of ports.entries()) {
    const from = requests;
    await until("some load", () => requests >= Math.min(MOST, from + 2000));
    await stop(index);
    instances[index] = launch(port);
    await until("a restart", async () => (await send(agent, port, "/readyz")).status === 200);
    await allUp();
  }
  if (requests >= MOST) throw new Error("The load ended before the restarts did");
  rolled = true;
  await load;
  await Promise.all(ports.map((_, index) => stop(index)));

  const writes = acknowledged.size;
  for (const port of ports) {
    using db = new DatabaseSync(`${dir}/${port}/notes.db`);
    for (const { id } of db.prepare("SELECT id FROM notes").all()) acknowledged.delete(String(id));
  }
  const failed = Object.values(failures).reduce((sum, count) => sum + count, 0);
  return {
    requests,
    failed,
    "acknowledged writes": writes,
    lost: acknowledged.size,
    how: JSON.stringify(failures),
  };
}

const beanpole = await roll(project("examples/service/main.ts"));
const bare = await roll(project("tests/long/rolling/bare.ts"));
console.table({ Beanpole: beanpole, "bare Deno.serve": bare });
Deno.exit(beanpole.failed === 0 && beanpole.lost === 0 && bare.failed > 0 ? 0 : 1);
