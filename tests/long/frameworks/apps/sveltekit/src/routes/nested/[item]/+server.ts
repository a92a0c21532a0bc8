import { order } from "../../../lib/server/shared.ts";
import type { RequestHandler } from "./$types";

/** Stores the item, and stores the query's `inner` through `event.fetch`. */
export const POST: RequestHandler = async ({ locals, params, fetch, url }) => {
  await order(locals.scope, params.item);
  const { status } = await fetch(`/endpoint/${url.searchParams.get("inner")}`, { method: "POST" });
  return new Response("done", { status: params.item === "ignore" ? 200 : status });
};
