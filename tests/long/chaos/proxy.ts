import { installed } from "../../../examples/shop/dev/servers.ts";
import { send } from "./load.ts";

/** HAProxy on loopback. It checks `/readyz` every 200 ms, and never retries a request. */
export async function haproxy(dir: string, front: number, stats: number, ports: number[]) {
  const servers = ports.map((port) => `  server s${port} 127.0.0.1:${port} check inter 200ms fall 2 rise 2`);
  await Deno.writeTextFile(
    `${dir}/haproxy.cfg`,
    `
defaults
  mode http
  retries 0
  timeout connect 5s
  timeout client 30s
  timeout server 30s
listen stats
  bind 127.0.0.1:${stats}
  stats uri /
listen shop
  bind 127.0.0.1:${front}
  balance roundrobin
  option httpchk GET /readyz
  timeout check 5s
${servers.join("\n")}
`,
  );
  const child = new Deno.Command(installed("haproxy")!, {
    args: ["-db", "-f", `${dir}/haproxy.cfg`],
    stdout: "null",
    stderr: "null",
  })
    .spawn();
  return {
    /** How many shops it sends requests to. */
    healthy: async () =>
      (await send(false, stats, "/;csv")).text.match(/^shop,s\d+,.*,UP,.*,L7OK,/gm)?.length ?? 0,
    [Symbol.asyncDispose]: () => child[Symbol.asyncDispose](),
  };
}
