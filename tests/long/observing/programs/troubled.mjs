// A service of 300 beans with tenants and both recipes. Its boot waits for the file "go" in the current folder.
// The tenant "globex" fails its check, "initech" fails its slow build, and a request for /export/... never ends.

import { existsSync } from "node:fs";
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { App, Bean } from "@beanpole/core";
import { CurrentNodeRequest, scopeOf, serveNode } from "@beanpole/core/node";
import { admin } from "./admin.ts";
import { gauges } from "./gauges.ts";

if (!process.versions.deno && !process.versions.bun) {
  const { metrics } = await import("@opentelemetry/api");
  const sdk = await import("@opentelemetry/sdk-metrics");
  const exporter = new sdk.InMemoryMetricExporter(sdk.AggregationTemporality.CUMULATIVE);
  exporter.export = ({ scopeMetrics }, done) => {
    for (const { descriptor, dataPoints } of scopeMetrics.flatMap(({ metrics }) => metrics)) {
      console.log(descriptor.name, dataPoints[0]?.value);
    }
    done({ code: 0 });
  };
  const reader = new sdk.PeriodicExportingMetricReader({ exporter, exportIntervalMillis: 200 });
  metrics.setGlobalMeterProvider(new sdk.MeterProvider({ readers: [reader] }));
}

const config = Bean.define("config", { init: () => sleep(20) });
const services = Array.from(
  { length: 292 },
  (_, n) => Bean.define(`service${n}`, { needs: { config }, init: () => sleep(n % 97) }),
);
const search = Bean.define("search", {
  needs: { config },
  async init(_self, _deps, { signal }) {
    while (!existsSync("go")) await sleep(50, undefined, { signal });
  },
});
const tenant = Bean.define("tenant", {
  lifetime: "scoped",
  needs: { request: CurrentNodeRequest },
  acquire: ({ request }) => String(request.headers["x-tenant"]),
});
const pool = Bean.per(
  tenant,
  Bean.define("pool", {
    needs: { tenant },
    async acquire({ tenant }) {
      if (tenant === "initech") await sleep(3000).then(() => Promise.reject(new Error("no such database")));
      return { tenant };
    },
    check({ tenant }) {
      if (tenant === "globex") throw new Error("the database is read-only");
    },
  }),
);
const web = serveNode("web", {
  listen: { host: "127.0.0.1", port: Number(process.env.PORT) },
  probes: true,
  server: () =>
    createServer(async (request, response) => {
      await scopeOf(request).resolve(pool);
      if (request.url.startsWith("/fail")) throw new Error("no such report");
      if (!request.url.startsWith("/export")) response.end("done");
    }),
});

await App.run([admin, gauges, config, services, search, tenant, pool, web], { stopTimeout: "8 seconds" });
