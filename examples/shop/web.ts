import { type Context, Hono } from "hono";
import { HTTPException } from "hono/http-exception";
import { timeout } from "hono/timeout";
import { z } from "zod";
import { Bean } from "@beanpole/core";
import { serve } from "@beanpole/core/http";
import { config } from "./config.ts";

/** Each feature joins this group, so this file imports no feature. */
export const Routes = Bean.group<Hono>()("Routes");

export async function bodyOf<T>(c: Context, schema: z.ZodType<T>): Promise<T> {
  const { data, error } = schema.safeParse(await c.req.json().catch(() => undefined));
  if (error) throw new HTTPException(400, { message: z.prettifyError(error) });
  return data;
}

const router = Bean.define("router", {
  needs: { config, routes: Routes },
  // A handler keeps running after its timeout. Its transaction is rolled back by then, and refuses further queries.
  acquire: ({ config, routes }) =>
    routes.reduce((all, each) => all.route("/", each), new Hono().use(timeout(config.REQUEST_TIMEOUT_MS))),
});

export const server = serve("server", {
  needs: { config, router },
  handler: (request, { router }) => router.fetch(request),
  listen: ({ config }) => ({ hostname: config.HOST, port: config.PORT }),
  preStopDelay: ({ config }) => config.PRE_STOP_DELAY_MS,
  probes: true,
});

export const web = [router, server];
