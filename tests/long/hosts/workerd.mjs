import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { askHost } from "./ask.mjs";
import { inWorkerd } from "./miniflare.mjs";

await inWorkerd("hosts/hosted.mjs", { GREETING: ", hello" }, async (get) => {
  await askHost(get, ", hello");
  // Each release waits on a timer after its response has gone.
  const released = async () =>
    (await (await get("/log")).json()).filter((line) => line.startsWith("release"));
  for (let tries = 0; tries < 500 && (await released()).length < 5; tries++) await sleep(10);
  assert.equal((await released()).length, 5);
});
