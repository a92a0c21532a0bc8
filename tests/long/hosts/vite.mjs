// Vite's dev server, with real edits. With "inline", Vite loads a new copy of the library for each of them.

import assert from "node:assert/strict";
import { mkdirSync, writeFileSync } from "node:fs";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { createServer } from "vite";

const inline = process.argv[2] === "inline";
const root = `${process.cwd()}/site-${process.argv[2]}`;
const counts = globalThis.counts = { pools: 0, openPools: 0, apps: 0 };
mkdirSync(root, { recursive: true });
writeFileSync(
  `${root}/pool.js`,
  `
  import { Bean } from "@beanpole/core";
  export const pool = Bean.shared(Bean.define("pool", {
    acquire: () => (counts.pools++, counts.openPools++),
    release: () => counts.openPools--,
  }));`,
);
const edit = (version, init = "") =>
  writeFileSync(
    `${root}/main.js`,
    `
    import { App, Bean } from "@beanpole/core";
    import { serveFetch } from "@beanpole/core/fetch";
    import { pool } from "./pool.js";
    globalThis.loaded = ${version};
    const own = Bean.define("own", { needs: { pool }, acquire: () => counts.apps++, init() { ${init} }, release: () => counts.apps-- });
    const web = serveFetch("web", { needs: { own }, handler: () => new Response("${version}") });
    export const app = await App.attach("site", [pool, own, web], { logger: false });
    export default app.get(web);`,
  );

edit(0);
const vite = await createServer({
  root,
  logLevel: "silent",
  appType: "custom",
  server: { middlewareMode: true, ws: false },
  ssr: { noExternal: inline ? ["@beanpole/core"] : [] },
});

/** Loads until Vite's watcher has seen the edit. It passes over one that comes right after another. */
async function load(version, init) {
  for (;; await sleep(60)) {
    if (inline) vite.moduleGraph.invalidateAll();
    const module = await vite.ssrLoadModule("/main.js").catch((error) => error);
    if (globalThis.loaded === version) return module;
    edit(version, init);
  }
}

let module;
for (let version = 0; version <= (inline ? 5 : 50); version++) {
  const breaks = version % 20 === 3;
  module = await load(version, breaks ? `throw new Error("a typo")` : "");
  if (breaks) assert.match(module.message, /a typo/);
  else assert.equal(await (await module.default.fetch(new Request("http://site/"))).text(), String(version));
  assert.deepEqual([counts.apps, counts.openPools], breaks ? [0, inline ? 0 : 1] : [1, 1]);
}
assert(inline ? counts.pools >= 6 : counts.pools === 1);
await module.app.close();
assert.deepEqual([counts.apps, counts.openPools], [0, 0]);
await vite.close();
