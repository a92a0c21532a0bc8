import { serve } from "@beanpole/core/http";
import { config } from "./config.ts";
import { counter } from "./counter.ts";
import { route } from "./routes.ts";
import { db, log, migrations } from "./storage.ts";

export const http = serve("http", {
  needs: { config, db },
  handler: (request, { db }) => route(request, db),
  listen: ({ config: { hostname, port } }) => ({ hostname, port }),
  preStopDelay: ({ config }) => config.preStopDelay,
  probes: true,
});

/** The beans of the notes service. */
export const service = [http, counter, db, log, migrations, config];
