// A new process imports one container, then defines, boots and closes 100 beans, once. It prints the times as JSON.
//   cold.ts <peer>

import { graph, verify } from "./parts.ts";
import type { Peer } from "./peers/peer.ts";

const parts = graph(100);
const began = performance.now();
const peer: Peer = (await import(`./peers/${Deno.args[0]}.ts`)).default;
const imported = performance.now();
const app = peer.boot(parts);
await app.ready;
await app.close();
const closed = performance.now();
verify(parts.length);
console.log(JSON.stringify({ work: closed - imported, total: closed - began }));
