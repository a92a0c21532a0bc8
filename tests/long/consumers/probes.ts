// The recipe for a worker's probes, beside the probes of `serve`, which the page says are closed at these times.

import { assertEquals } from "@std/assert";
import { nats, startBroker } from "./broker.ts";
import {
  begin,
  database,
  edit,
  endsCleanly,
  holdInserts,
  ON_DENO,
  port,
  RUNTIMES,
  stored,
  terminate,
  test,
  until,
} from "./project.ts";

const WORKER = "probed_worker.ts";

const ask = (path: string) =>
  fetch(`http://127.0.0.1:${port}${path}`).then(
    (response) => response.text().then(() => response.status),
    () => "closed",
  );
const probes = async () => `${await ask("/livez")} ${await ask("/readyz")}`;

/** Takes the worker through a boot that retries, a run and a drain. `meanwhile` is what the first and last must show. */
async function followWorker(runtime: string[], meanwhile: string): Promise<void> {
  await using _broker = await startBroker();
  edit("db.ts", `Bean.define("db", {`, `$& retry: { times: Infinity, delay: "50 millis" },`);
  await database.kill();
  await using worker = begin(runtime, WORKER);
  const whileRetrying = await worker.printed(/trying again/).then(probes).finally(() => database.start());
  assertEquals(whileRetrying, meanwhile);
  await worker.printed(/ready in/);
  await until(async () => await probes() === "200 200");

  await using hold = await holdInserts();
  await nats("publish", "twine");
  await hold.untilWaiting(1);
  await terminate(worker);
  // `serve` needs a moment to close its port.
  if (meanwhile.includes("closed")) await until(async () => await probes() === meanwhile);
  assertEquals(await probes(), meanwhile);
  hold.open();
  await endsCleanly(worker);
  assertEquals(stored(), ["twine"]);
}

for (const [name, runtime] of RUNTIMES) {
  test(`probes on ${name}: the worker is live and not ready while its boot retries, and while it drains`, () =>
    followWorker(runtime, "200 503"));
}

test("probes, control: the port of serve is closed at both times", async () => {
  const served = `import { serve } from "@beanpole/core/http";
    const probes = serve("probes", { hostname: "127.0.0.1", port: ${port}, probes: true, handler: () => new Response() });`;
  edit(WORKER, /const probes = [^]*?^}\);/m, served);
  await followWorker(ON_DENO, "closed closed");
});
