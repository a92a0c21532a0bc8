import { buildSync } from "esbuild";
import { Miniflare, Response } from "miniflare";

/** Bundles a program and runs it in workerd, with no telemetry and no outward fetches. */
export function startWorkerd(entry, options) {
  const { outputFiles: [{ text }] } = buildSync({
    entryPoints: [entry],
    bundle: true,
    format: "esm",
    external: ["node:*"],
    write: false,
  });
  return new Miniflare({
    modules: [{ type: "ESModule", path: "worker.mjs", contents: text }],
    compatibilityDate: "2026-04-01",
    compatibilityFlags: ["nodejs_compat"],
    host: "127.0.0.1",
    cf: false,
    telemetry: { enabled: false },
    outboundService: () => new Response("no outward fetches", { status: 502 }),
    ...options,
  });
}

/** Runs a program in workerd while `use` gets its paths. */
export async function inWorkerd(entry, bindings, use) {
  const worker = startWorkerd(entry, { bindings });
  try {
    const url = await worker.ready;
    await use((path) => fetch(new URL(path, url), { headers: { "accept-encoding": "identity" } }));
  } finally {
    await worker.dispose();
  }
}
