// deno-lint-ignore-file no-explicit-any

import type { Server, ServerResponse } from "node:http";
import { CurrentNodeRequest, scopeOf, serveNode } from "@beanpole/core/node";
import { Http, type Kit, type Reply, type Routes } from "./harness.ts";

export function nodeKit(server: (routes: Routes) => Server | Promise<Server>): Kit {
  return {
    input: CurrentNodeRequest,
    scopeOf,
    bean: (routes, { port, succeeded, ...spec }) =>
      serveNode(Http as any, {
        ...spec,
        server: () => server(routes),
        listen: (deps) => ({ host: "127.0.0.1", port: port(deps) }),
        succeeded: succeeded && (({ statusCode }) => succeeded(statusCode)),
      }),
  };
}

export function stream(response: ServerResponse, body: Extract<Reply["body"], (...args: any[]) => unknown>) {
  body((text) => response.write(text)).then(() => response.end(), () => response.destroy());
}
