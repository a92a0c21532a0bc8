import { once } from "node:events";
import net from "node:net";

export type Relay = Awaited<ReturnType<typeof relay>>;

/** What happens to the bytes that set off a trap, and to their connection. */
type Verdict = "forward" | "disconnect" | "silence";

/** A TCP proxy on loopback in front of the server at `url`. It can lose a connection, with or without a sign. */
export async function relay(url: string) {
  const links = new Set<{ sockets: net.Socket[]; isSilent: boolean; hidesClose: boolean }>();
  let trap: { pattern: RegExp; decide(): Verdict | Promise<Verdict> } | undefined;

  const server = net.createServer({ noDelay: true }, (client) => {
    const upstream = net.connect({ port: Number(new URL(url).port), host: "127.0.0.1", noDelay: true });
    const link = { sockets: [client, upstream], isSilent: false, hidesClose: false };
    links.add(link);
    let sent = Promise.resolve();
    client.on("data", (data) => {
      sent = sent.then(async () => {
        const sprung = trap?.pattern.test(String(data)) ? trap : undefined;
        if (sprung) trap = undefined;
        const verdict = await sprung?.decide();
        if (verdict === "disconnect") return void client.destroy();
        if (verdict === "silence") link.isSilent = true;
        if (!link.isSilent) upstream.write(data);
      });
    });
    upstream.on("data", (data) => link.isSilent || client.write(data));
    client.on("error", () => {}).on("close", () => link.hidesClose || upstream.destroy());
    upstream.on("error", () => {}).on("close", () => link.isSilent || client.end());
  });
  await once(server.listen(0, "127.0.0.1"), "listening");

  const disconnect = () => links.forEach(({ sockets }) => sockets.forEach((socket) => socket.destroy()));
  return {
    url: Object.assign(new URL(url), { port: (server.address() as net.AddressInfo).port }).href,
    /** Asks `decide` about the next bytes from a client that match `pattern`. */
    trap: (pattern: RegExp, decide: () => Verdict | Promise<Verdict>) => void (trap = { pattern, decide }),
    /** Stops forwarding on the open connections. Neither end is told, even if the other hangs up. */
    silence: () => links.forEach((link) => link.isSilent = link.hidesClose = true),
    disconnect,
    async [Symbol.asyncDispose]() {
      disconnect();
      await once(server.close(), "close");
    },
  };
}
