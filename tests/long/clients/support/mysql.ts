// deno-lint-ignore-file no-explicit-any

import { once } from "node:events";
import mysql from "mysql2";

/** A loopback server, in mysql2's own protocol code, that accepts any client and any statement. */
export async function mockMysql() {
  let open = 0;
  const mock: any = mysql.createServer((connection: any) => {
    open++;
    connection.stream.on("close", () => open--);
    connection.on("error", () => {}).on("query", () => connection.writeOk());
    connection.serverHandshake({
      protocolVersion: 10,
      serverVersion: "8.0.0",
      connectionId: 1,
      statusFlags: 2,
      characterSet: 8,
      capabilityFlags: 0xffffff & ~0x820, // no compression and no TLS
    });
  });
  const server = mock._server.listen(0, "127.0.0.1");
  await once(server, "listening");
  return { port: server.address().port as number, idle: () => open === 0, server };
}
