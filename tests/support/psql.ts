import { execFileSync } from "node:child_process";
import { installed } from "../../examples/shop/dev/servers.ts";

/** Runs a query, and gives a line for each row. */
export const psql = (url: string, query: string) =>
  execFileSync(installed("psql")!, [url, "-Atc", query], {
    encoding: "utf8",
    maxBuffer: 1 << 26,
    stdio: "pipe",
  })
    .split("\n").filter(Boolean);
