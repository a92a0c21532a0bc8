// Transfers whose handlers outlive their timeouts, and whose clients hang up half way.

import { once } from "node:events";
import net from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { send } from "./load.ts";

export const TIMEOUT = 100;

/** Well inside the timeout, on either side of it, and far past it. */
const PAUSES = [0, 0, 20, 90, 100, 0, 300];

async function hangUp(port: number, body: object, after: number) {
  const text = JSON.stringify(body);
  const socket = net.connect(port, "127.0.0.1").on("error", () => {});
  await once(socket, "connect");
  socket.write(`POST /transfers HTTP/1.1\r\nhost: bank\r\ncontent-length: ${text.length}\r\n\r\n${text}`);
  await sleep(after);
  socket.destroy();
}

/** Gives the references, by what their clients were told. */
export async function transfer(port: number, count: number, clients: number) {
  const told: Record<string, string[]> = {};
  let next = 0;
  await Promise.all(Array.from({ length: clients }, async () => {
    for (let number = next++; number < count; number = next++) {
      const body = {
        reference: `t${number}`,
        pause: PAUSES[number % PAUSES.length],
        asksAgain: number % 2 === 0,
      };
      const answer = number % 5 === 0
        ? await hangUp(port, body, 10).then(() => "hung up")
        : (await send(false, port, "/transfers", "", body)).status;
      (told[answer] ??= []).push(body.reference);
    }
  }));
  return told;
}
