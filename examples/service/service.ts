import * as Context from "effect/Context";
import { Bean } from "@beanpole/core";
import { serve, type Server } from "@beanpole/core/http";
import { counter } from "./counter.ts";
import { route } from "./routes.ts";
import { DataDir, Db, db, log, Migrations, SCHEMA } from "./storage.ts";

export class Http extends Context.Service<Http, Server>()("Http") {}

export interface Config {
  readonly dir: string;
  readonly port: number;
  readonly hostname?: string;
  readonly preStopDelay?: number;
}

/** The beans of the notes service. */
export function service({ dir, port, hostname = "127.0.0.1", preStopDelay }: Config) {
  const http = serve(Http, {
    needs: { db: Db },
    handler: (request, { db }) => route(request, db),
    port,
    hostname,
    probes: true,
    preStopDelay,
  });
  return [http, counter, db, log, Bean.value(DataDir, dir), Bean.value(Migrations, SCHEMA)];
}
