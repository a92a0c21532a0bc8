import net from "node:net";

/**
 * Sends a POST to each path on one connection, without waiting for the answers. Gives the statuses that arrived, in
 * order, or undefined if nothing listens on the port.
 */
export function pipeline(port: number, paths: string[]): Promise<number[] | undefined> {
  const request = (path: string) => `POST ${path} HTTP/1.1\r\nhost: chaos\r\ncontent-length: 0\r\n\r\n`;
  let [text, connected] = ["", false];
  const statuses = () => [...text.matchAll(/HTTP\/1.1 (\d{3})/g)].map(([, status]) => Number(status));
  return new Promise((resolve) => {
    const socket = net.connect(port, "127.0.0.1", () => connected = true).on("error", () => {});
    socket.on("data", (chunk) => {
      text += chunk;
      if (statuses().length === paths.length) socket.destroy();
    });
    socket.on("close", () => resolve(connected ? statuses() : undefined)).write(paths.map(request).join(""));
  });
}
